VM := $(IMAGES)/safius-vm_$(VERSION)_$(ARCH).qcow2

.PHONY: vm
ifeq ($(ARCH),amd64)
vm: $(VM)
else
vm:
	$(error The VM is built on and for amd64, and this machine is $(ARCH))
endif

$(BASES)/vm.tar: $(call files_in,vm/base)

$(VM): $(BASES)/vm.tar $(DEB) $(call files_in,appliance/root appliance/root.bash vm/build vm/root)
	$(INSTALL_PACKAGES) vm
	$(AS_ROOT) $(SOURCE)/images/vm/build $< $(DEB) $@
	$(checksums)
