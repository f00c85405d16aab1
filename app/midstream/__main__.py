from midstream.cli.main import main

raise SystemExit(main())
