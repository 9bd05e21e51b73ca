# Run `make help` for the targets. Each installs the Debian packages that it lacks.

PREFIX ?= target/install
# The recipes read these from the environment, so no shell ever parses their text.
export PREFIX MPICH_SRC MPICH_CONFIGURE

.PHONY: install demo test bench lint help clean testbed
.NOTPARALLEL:

install:
	@ci/packages build
	@romio-patch/install

demo: install testbed
	@ci/table demo

bench: install testbed
	@ci/table bench $(ARGS)

test: install testbed
	@ci/packages test
	@ci/test-tools
	@ci/test

lint:
	@ci/packages build lint
	@ci/lint

testbed:
	@ci/packages testbed

clean:
	rm -rf target

help:
	@echo 'make install [PREFIX=DIR] [MPICH_SRC=DIR|TARBALL] [MPICH_CONFIGURE=FLAGS]'
	@echo '             MPICH with the driver; the default prefix is target/install'
	@echo 'make demo    BTIO through ufs: and slacache:, side by side'
	@echo 'make bench   the whole table of speeds; ARGS="--rows 1,5" picks rows'
	@echo 'make test    every test'
	@echo 'make lint    formatting and static checks'
