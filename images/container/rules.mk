CONTAINER := $(IMAGES)/safius-container_$(VERSION)_$(ARCH).tar

.PHONY: container
container: $(CONTAINER)

$(CONTAINER): $(BASES)/container.tar $(DEB) \
    $(call files_in,appliance/root appliance/root.bash container/build container/root)
	$(INSTALL_PACKAGES) container
	$(AS_ROOT) $(SOURCE)/images/container/build $< $(DEB) $@
	$(checksums)
