file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cc)
list(FILTER sources EXCLUDE REGEX "/plugin/[^/]*$")
safius_library(nbd_volmgr SOURCES ${sources} USES common)
