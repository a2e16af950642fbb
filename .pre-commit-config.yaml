# Set up with: make install && .venv/bin/pre-commit install
# The hooks are the locked tools in .venv, so they always agree with CI.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format
        language: system
        types_or: [python, jupyter]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^mocoexp/.*\.py$
        pass_filenames: false
      - id: import-linter
        name: layers
        entry: .venv/bin/lint-imports
        language: system
        files: ^mocoexp/.*\.py$
        pass_filenames: false
