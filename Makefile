# Run `make help` for the targets. Each installs the Debian packages that it lacks.

PREFIX ?= target/install
# The recipes read these from the environment, so no shell ever parses their text.
export PREFIX MPICH_SRC MPICH_CONFIGURE

.PHONY: install package demo test test-full bench bench-hosts lint help clean testbed clients
.NOTPARALLEL:

install:
	@ci/packages build
	@romio-patch/install

demo: install testbed
	@ci/table demo

bench: install testbed
	@ci/openmpi
	@ci/table bench $(ARGS)

bench-hosts: install testbed
	@ci/packages hosts
	@echo 'Four host names:'
	@ci/table hosts $(ARGS)
	@echo 'Four hosts with a network between them:'
	@tests/cluster/start --hosts 4 ci/table hosts $(ARGS)

package:
	@ci/packages build
	@romio-patch/package

test: clients
	@ci/test

test-full: clients
	@ci/test --workspace -- --include-ignored

clients: install testbed package
	@ci/packages hosts test
	@ci/test-tools
	@ci/pnetcdf >/dev/null

lint:
	@ci/packages build lint
	@ci/test-tools
	@ci/lint

testbed:
	@ci/packages testbed

clean:
	rm -rf target

help:
	@echo 'make install [PREFIX=DIR] [MPICH_SRC=DIR|TARBALL] [MPICH_CONFIGURE=FLAGS]'
	@echo '             MPICH with the driver; the default prefix is target/install'
	@echo 'make package the same as a tarball that works wherever it is unpacked, in target/package'
	@echo 'make demo    BTIO through ufs: and slacache:, side by side'
	@echo 'make bench   the whole table of speeds; ARGS="--rows 1,5" picks rows'
	@echo 'make bench-hosts'
	@echo '             six workloads on four hosts made of namespaces; needs root'
	@echo 'make test    the tests; test-full adds the slow and the very large ones'
	@echo 'make lint    formatting and static checks'
