# What the container and the VM share. Each is a Debian base, which is slow to make and is kept,
# and a quick step that adds the package.

BASES := $(IMAGES)/bases
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo)

# Directories are listed too, so that removing a file counts as a change.
files_in = $(shell find $(addprefix $(SOURCE)/images/,$(1)))

# The names of the package's dependencies; where it leaves a choice, each image's `packages` makes
# it. The file keeps its time while the names stay the same.
$(BASES)/depends: $(DEB)
	mkdir -p $(@D)
	dpkg-deb --field $< Depends | tr , '\n' | awk '!/\|/ { print $$1 }' | sort -u >$@.new
	if cmp -s $@.new $@; then rm $@.new; else mv $@.new $@; fi

$(BASES)/container.tar $(BASES)/vm.tar: $(BASES)/%.tar: $(BASES)/depends \
    $(SOURCE)/images/%/packages $(call files_in,appliance/make-base appliance/dpkg.cfg)
	$(INSTALL_PACKAGES) $*
	$(AS_ROOT) $(SOURCE)/images/appliance/make-base $@ $< $(SOURCE)/images/$*
