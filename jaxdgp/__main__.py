from jaxdgp._cli import main

raise SystemExit(main())
