file(GLOB sources CONFIGURE_DEPENDS *.cc)
list(FILTER sources EXCLUDE REGEX "/main\\.cc$")
safius_library(storaged SOURCES ${sources} USES common)
safius_program(safius-storaged storaged main.cc)
