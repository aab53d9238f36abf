file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cc)
safius_library(fs SOURCES ${sources} USES common nbd_volmgr)
target_compile_definitions(safius_fs PRIVATE FUSE_USE_VERSION=312)
target_link_libraries(safius_fs PRIVATE PkgConfig::FUSE)
