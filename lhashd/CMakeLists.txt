file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cc)
list(FILTER sources EXCLUDE REGEX "/main\\.cc$")
safius_library(lhashd SOURCES ${sources} USES common nbd_volmgr)
safius_program(safius-lhashd lhashd main.cc)
