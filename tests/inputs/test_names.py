"""Every element has one name, which chooses it in every option, and which stays text."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt
from matplotlib import pyplot as plt
from pytest import approx
from scipy import stats

import jaxkde
from jaxkde import JaxKDEWarning, Run

AWKWARD = ["Lake", "Lake", "Lake#2", "a,b", "a, b", "$5-$10", "*", "~x", "<b>", "a|b", "[1]", "1"]
AWKWARD += [
    "Größe",
    "\\end{tabular}",
    "\x1b[31m",
    "x" * 30 + "1" + "y" * 30,
    "x" * 30 + "2" + "y" * 30,
]


def means(table):
    return {row["name"]: round(row["mean"]) for row in table.rows}


@pytest.fixture
def theta(rng):
    return rng.normal([10, 20, 30], 1, (4, 1000, 3))


@settings(max_examples=12)
@given(labels=st.lists(st.sampled_from(AWKWARD), min_size=3, max_size=3), pick=st.integers(0, 2))
def test_each_element_has_one_row_one_tick_and_one_name(labels, pick):
    draws = np.random.default_rng(0).normal([10, 20, 30], 1, (4, 1000, 3))
    run = Run({"a": draws}, coords={"a": (tuple(labels),)})
    table = jaxkde.summary(run)
    assert list(means(table).values()) == [10, 20, 30]
    html = MarkdownIt().enable("table").render(table.to_markdown())
    assert set(re.findall(r"<(\w+)", html)) == {"table", "thead", "tbody", "tr", "th", "td"}
    assert html.count("<td>") == 6 and table.to_latex().count(r"\end{tabular}") == 1
    ticks = [text.get_text() for text in jaxkde.plot.forest(run).get_yticklabels()]
    plt.close("all")
    assert len(set(ticks)) == 3

    name = list(means(table))[pick].replace("\x1b", r"\x1b")
    one = jaxkde.summary(run, variables=name, reference={name: 0}, labels={name: "It"})
    assert [round(row["mean"]) for row in one.rows] == [10 * pick + 10]
    assert one.rows[0]["p_above"] > 0.99 and "| It |" in one.to_markdown()
    lower = jaxkde.kde(run, bounds={name: (0, None)})["a"].support[0]
    assert np.flatnonzero(lower == 0).tolist() == [pick]


def test_a_scalar_may_have_an_elements_name(theta):
    draws = {"a": theta, "a[0]": -theta[..., 0]}
    expected = {"a[0]": 10, "a[1]": 20, "a[2]": 30, "a[0]#2": -10}
    assert means(jaxkde.summary(draws)) == means(jaxkde.summary(jaxkde.kde(draws))) == expected


def test_stars_spellings_and_keys_that_match_nothing(theta):
    x = theta[..., 0]
    run = Run({"s": x, "s_a": x, "z.real": theta, "t:1": x, "t:2": x, "none": theta[..., :0]})
    wanted = {"s*": ["s", "s_a"], "z.1.real": ["z.real[1]"], "t": ["t:1", "t:2"]}
    for key, names in wanted.items():
        assert list(means(jaxkde.summary(run, variables=key))) == names
    assert "none" not in jaxkde.kde(run)
    for option in "bounds", "period", "reference", "labels":
        with pytest.raises(ValueError, match=f"{option} names 'q'"):
            jaxkde.summary(run, **{option: {"q": (0, 1)}})
    assert r"| Effect\[2\] |" in jaxkde.summary(run, labels={"z.real": "Effect"}).to_markdown()


def test_one_element_may_be_an_angle(theta):
    draws = {"phi": (theta - 20) % 360}
    rows = jaxkde.summary(draws, period={"phi[1]": (0, 360)}).rows
    assert [row["sd"] for row in rows] == approx([1, 1, 1], abs=0.05)
    assert jaxkde.kde(draws, period={"phi[1]": (0, 360)})["phi[1]"].support == (0, 360)


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_a_date_is_named_without_its_zeros(theta, unit):
    times = np.array(["2021-03-01", "2021-03-01T06:30", "2021-03-10T00:00:10"], f"M8[{unit}]")
    run = xr.Dataset({"a": (("chain", "draw", "t"), theta)}, coords={"t": times})
    names = ["a[2021-03-01]", "a[2021-03-01T06:30]", "a[2021-03-10T00:00:10]"]
    assert list(means(jaxkde.summary(run))) == names


def test_derived_reads_the_elements_that_the_table_names(theta):
    run = Run({"t": theta}, coords={"t": (("1", "2", "3"),)})

    def derived(d):
        return {"gap": d["t[3]"] - d["t[1]"], "half": jax.nn.relu(d["t"]) / 2, "back": d["t"][::-1]}

    found = means(jaxkde.summary(run, derived=derived))
    assert (found["gap"], found["half[3]"], found["back[0]"]) == (20, 15, 30)
    with pytest.warns(JaxKDEWarning, match="counts t from 1"):
        jaxkde.kde(run, derived=lambda d: {"q": d["t"][1]})
    for index in 3, -4, np.array([0, 3]):
        with pytest.raises(IndexError, match="past the end"):
            jaxkde.kde(run, derived=lambda d, i=index: {"q": jnp.log(d["t"])[i]})


@pytest.mark.parametrize(
    "total",
    [
        lambda x, stop: jax.vmap(lambda i: x[i])(jnp.arange(1, stop)).sum(),
        lambda x, stop: jax.lax.map(lambda i: x[i], jnp.arange(1, stop)).sum(),
        lambda x, stop: jax.lax.fori_loop(1, stop, lambda i, s: s + x[i], 0 * x[0]),
    ],
)
def test_a_loop_in_derived_may_not_pass_the_end(theta, total):
    found = jaxkde.kde({"t": theta}, derived=lambda d: {"q": total(d["t"], 3)})["q"]
    assert found.mean() == pytest.approx(theta[..., 1:].sum(axis=-1).mean(), abs=0.01)
    with pytest.raises(IndexError, match="past the end"):
        jaxkde.kde({"t": theta}, derived=lambda d: {"q": total(d["t"], 4)})


def test_derived_keeps_64_bits(theta):
    draws = {"a": 2459000.5 + theta[..., 0] / 1e3, "b": 2459000.5 + theta[..., 1] / 1e3}
    found = jaxkde.kde(draws, derived=lambda d: {"q": d["b"] - d["a"]})["q"]
    assert found.mean() == approx((draws["b"] - draws["a"]).mean(), rel=1e-3)


def test_long_tables(theta, tmp_path):
    frame = xr.DataArray(theta, dims=("chain", "draw", "i"), name="b").to_dataframe()
    expected = {"b[0]": 10, "b[1]": 20, "b[2]": 30}
    assert means(jaxkde.summary(frame)) == expected
    spread = frame.reset_index().assign(mu=theta[..., 0].repeat(3))
    assert means(jaxkde.summary(spread)) == expected | {"mu": 10}
    gathered = pd.DataFrame({".chain": np.nan, ".draw": np.arange(12000) // 3, "i": spread["i"]})
    gathered.assign(**{".variable": "b", ".value": spread["b"]}).to_csv(
        tmp_path / "a.csv", index=False, na_rep="NA"
    )
    assert means(jaxkde.summary(jaxkde.read(tmp_path / "a.csv"))) == expected
    wide = pd.DataFrame(theta.reshape(-1, 3), columns=["home", "draw", "away"])
    assert means(jaxkde.summary(wide)) == {"home": 10, "draw": 20, "away": 30}


def test_gaussian_kde_keeps_far_scales_and_flags_rounded_data(rng):
    data = rng.normal(size=(2, 4000))
    far = data * [[1e-21], [1e25]]
    expected = stats.gaussian_kde(far).logpdf(far[:, :3])
    assert jaxkde.gaussian_kde(far, "scott").logpdf(far[:, :3]) == approx(expected, abs=0.01)
    status = jax.jit(lambda x: jaxkde.gaussian_kde(x, "scott").status)
    assert status(data) == 0 and status(2459000.5 + data) == jaxkde.Status.COARSE_GRID


def test_a_long_table_may_have_one_chain_fractional_labels_and_ranks(theta):
    dims, ranks = ("draw", "i"), np.argsort(theta[0] % 1)
    run = xr.Dataset({"r": (dims, ranks), "b": (dims, theta[0])}, coords={"i": [0.5, 1, 1.5]})
    found = means(jaxkde.summary(run.to_dataframe(["i", "draw"]), variables="b"))
    assert found == {"b[0.5]": 10, "b[1]": 20, "b[1.5]": 30}


def test_an_option_on_an_element_hides_no_difference(theta):
    first = Run({"a": theta}, coords={"a": (("x", "y", "z"),)})
    second = Run({"a": theta[..., ::2] + [0, 3]}, coords={"a": (("x", "z"),)})
    with pytest.warns(JaxKDEWarning, match=r"a\[y\]"):
        found = jaxkde.compare(first, second, period={"a[y]": (0, 40)})
    assert jaxkde.summary(found).verdict == "differ"


def test_derived_may_be_jitted_or_treat_its_draw_as_a_tree(theta):
    def scaled(draw):
        return {"q": jax.tree.map(jnp.multiply, draw, {"t": 2})["t"].sum()}

    for function, expected in (scaled, 120), (jax.jit(lambda d: {"q": d["t[1]"]}), 20):
        assert jaxkde.kde({"t": theta}, derived=function)["q"].mean() == approx(expected, abs=0.3)


def test_a_loop_in_derived_may_guard_its_index_but_not_count_groups_from_one(theta):
    keys, lax, turns = jax.random.split(jax.random.key(0), 3), jax.lax, jnp.arange(3)

    def sound(draw):
        a = draw["t"]
        return {
            "noisy": lax.map(lambda key: a[0] + jax.random.normal(key), keys),
            "guarded": jax.vmap(lambda i: jnp.where(i < 2, a[i + 1], 0))(turns),
            "branch": lax.map(lambda i: lax.cond(i < 2, lambda: a[i + 1], lambda: a[0]), turns),
            "back": lax.scan(lambda c, j: (c + 1, a[c + j]), 0, turns, reverse=True)[1],
            "between": jax.vmap(lambda x: jax.scipy.ndimage.map_coordinates(a, [x], 1))(
                1.0 * turns
            ),
        }

    found = jaxkde.kde({"t": theta}, derived=sound, variables="back")["back"]
    assert np.allclose(found.mean(), theta[..., 2].mean(), atol=0.01)
    groups = np.array([1, 3, 2])
    with pytest.raises(IndexError, match="past the end"):
        jaxkde.kde({"t": theta}, derived=lambda d: {"q": lax.map(lambda i: d["t"][i], groups)})
