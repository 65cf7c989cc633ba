from hpbgpu.cli.main import main

raise SystemExit(main())
