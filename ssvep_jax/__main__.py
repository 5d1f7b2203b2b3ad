"""`python -m ssvep_jax` is the `ssvep` command, for where pip's scripts are not on the PATH."""

from ssvep_jax.launch.cli import main

if __name__ == "__main__":
    main()
