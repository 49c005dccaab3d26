"""jaxkde cache: show the folder of compiled programs and its size, or empty it."""

import argparse

from jaxkde._execution import cache_entries, cache_folder, is_private, shrink_cache
from jaxkde._tables import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--clear", action="store_true", help="remove the compiled programs")


def run(arguments: argparse.Namespace) -> None:
    if (folder := cache_folder()) is None:
        print("No programs are kept, since JAXKDE_CACHE_DIR is empty or there is no home folder.")
        return
    if arguments.clear:
        shrink_cache(0)
    entries = cache_entries()
    size = sum(found.st_size for found in entries.values())
    print(f"{printable(str(folder))}: {len(entries)} programs, {size / 1e6:.1f} MB")
    if folder.exists() and not is_private(folder.stat()):
        print("It is not used, since another user owns it or can write to it.")
    if arguments.clear and entries:
        raise OSError(f"{len(entries)} programs could not be removed")
