file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cc)
list(FILTER sources EXCLUDE REGEX "/plugin/plugin\\.cc$")
safius_library(nbd_volmgr SOURCES ${sources} USES common)
safius_protos(nbd_volmgr inode.proto)
target_link_libraries(safius_nbd_volmgr PRIVATE PkgConfig::ZSTD)

add_library(nbdkit-safius-plugin MODULE plugin/plugin.cc)
set_target_properties(nbdkit-safius-plugin PROPERTIES PREFIX "")
target_compile_options(nbdkit-safius-plugin PRIVATE ${SAFIUS_WARNINGS})
target_compile_definitions(nbdkit-safius-plugin PRIVATE SAFIUS_VERSION="${PROJECT_VERSION}")
target_link_libraries(nbdkit-safius-plugin PRIVATE safius_nbd_volmgr PkgConfig::NBDKIT)
# nodelete: thread-local destructors may run after nbdkit has unloaded the plugin.
target_link_options(nbdkit-safius-plugin PRIVATE LINKER:-z,nodelete LINKER:--exclude-libs,ALL)
install(TARGETS nbdkit-safius-plugin LIBRARY DESTINATION ${CMAKE_INSTALL_LIBDIR}/nbdkit/plugins)
