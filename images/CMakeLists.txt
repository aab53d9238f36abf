# What is installed beside the programs: manual pages, completion and systemd's files.

set(pages man/mount.safius.8 man/umount.fuse.safius.8)
foreach(page safius.1 safius-admin.1 safius-lhashd.8 safius-storaged.8)
  cmake_path(GET page STEM program)
  add_custom_command(
    OUTPUT ${page}
    COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/man/render $<TARGET_FILE:${program}> ${page}
    DEPENDS ${program} man/render man/render.awk
    VERBATIM)
  list(APPEND pages ${CMAKE_CURRENT_BINARY_DIR}/${page})
endforeach()
list(APPEND pages man/nbdkit-safius-plugin.1)

add_custom_target(safius_installed ALL DEPENDS ${pages})
add_dependencies(safius_installed nbdkit-safius-plugin)

foreach(page IN LISTS pages)
  string(REGEX MATCH ".$" section ${page})
  install(FILES ${page} DESTINATION ${CMAKE_INSTALL_MANDIR}/man${section})
endforeach()

foreach(program safius safius-admin safius-lhashd safius-storaged)
  install(FILES completion/safius.bash RENAME ${program}
          DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions)
endforeach()

install(PROGRAMS umount.fuse.safius TYPE SBIN)
install(DIRECTORY systemd/ DESTINATION lib/systemd/system FILES_MATCHING PATTERN *.service)
install(FILES systemd/safius.sysusers DESTINATION lib/sysusers.d RENAME safius.conf)
install(FILES systemd/safius.tmpfiles DESTINATION lib/tmpfiles.d RENAME safius.conf)
install(FILES ../README.md TYPE DOC)
install(DIRECTORY ../docs TYPE DOC)
install(DIRECTORY etc/ DESTINATION ${CMAKE_INSTALL_DOCDIR}/examples)
