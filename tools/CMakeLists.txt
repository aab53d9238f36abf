file(GLOB sources CONFIGURE_DEPENDS */*.cc)
list(FILTER sources EXCLUDE REGEX "/main/[^/]*$")
safius_library(tools SOURCES ${sources} USES common storaged nbd_volmgr lhashd fs)
target_link_libraries(safius_tools PRIVATE PkgConfig::LIBNBD nlohmann_json::nlohmann_json)
set_source_files_properties(device/helper_programs.cc PROPERTIES
  COMPILE_DEFINITIONS SAFIUS_PLUGIN_DIRECTORY="${CMAKE_INSTALL_LIBDIR}/nbdkit/plugins")

safius_program(safius tools main/safius.cc)
safius_program(safius-admin tools main/safius_admin.cc)

# `safius up` starts the servers that lie beside it.
add_dependencies(safius safius-lhashd safius-storaged)

# mount(8) runs mount.safius for `-t safius`.
add_custom_command(TARGET safius POST_BUILD
  COMMAND ${CMAKE_COMMAND} -E create_symlink safius $<TARGET_FILE_DIR:safius>/mount.safius
  VERBATIM)
file(RELATIVE_PATH target ${CMAKE_INSTALL_FULL_SBINDIR} ${CMAKE_INSTALL_FULL_BINDIR}/safius)
file(CREATE_LINK ${target} ${CMAKE_CURRENT_BINARY_DIR}/mount.safius SYMBOLIC)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/mount.safius TYPE SBIN)
