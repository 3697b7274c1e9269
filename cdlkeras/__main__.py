from cdlkeras.cli.main import main

raise SystemExit(main())
