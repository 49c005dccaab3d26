from jaxkde._cli import main

raise SystemExit(main())
