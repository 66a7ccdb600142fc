# Man pages and completion, written from the program's own definitions of its commands.
add_executable(write_reference main.cpp completion.cpp man_pages.cpp)
target_compile_options(write_reference PRIVATE ${HITHER_WARNINGS} -O0)
target_link_libraries(write_reference PRIVATE hither_cli)
set_target_properties(write_reference PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})

set(written ${CMAKE_CURRENT_BINARY_DIR}/written)
file(GLOB templates CONFIGURE_DEPENDS templates/*)
add_custom_command(
  OUTPUT ${written}/man/man1/hither.1
  COMMAND ${CMAKE_COMMAND} -E rm -rf ${written}
  COMMAND write_reference ${CMAKE_CURRENT_SOURCE_DIR}/templates ${written}
  DEPENDS write_reference ${templates})
add_custom_target(reference ALL DEPENDS ${written}/man/man1/hither.1)

install(DIRECTORY ${written}/man/ DESTINATION ${CMAKE_INSTALL_MANDIR} COMPONENT program
        FILE_PERMISSIONS OWNER_READ OWNER_WRITE GROUP_READ WORLD_READ)
install(FILES ${written}/bash/hither DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions
        COMPONENT program)
install(FILES ${written}/zsh/_hither DESTINATION ${CMAKE_INSTALL_DATADIR}/zsh/site-functions COMPONENT program)
