# What `cmake --install` puts where, in the components `program` and `sdk`. See docs/install.md.
if(HITHER_SANITIZE OR NOT PROJECT_IS_TOP_LEVEL)
  return()
endif()

include(GNUInstallDirs)
add_subdirectory(reference)
add_subdirectory(sdk)

# These find each other by relative paths, and systemd looks only in lib, so the folders are fixed.
install(TARGETS hither DESTINATION bin COMPONENT program)
install(TARGETS hither-preload DESTINATION lib/hither COMPONENT program)
install(PROGRAMS mount/mount.hither mount/umount.fuse.hither DESTINATION sbin COMPONENT program)
install(DIRECTORY systemd/ DESTINATION lib/systemd COMPONENT program)
install(FILES sysusers.conf DESTINATION lib/sysusers.d RENAME hither.conf COMPONENT program)

# The kernel names the type fuse.hither, so people write that too.
file(CREATE_LINK mount.hither ${CMAKE_CURRENT_BINARY_DIR}/mount.fuse.hither SYMBOLIC)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/mount.fuse.hither DESTINATION sbin COMPONENT program)

# Not into /etc, where a second installation would replace the operator's own.
install(FILES server.toml DESTINATION ${CMAKE_INSTALL_DATADIR}/hither COMPONENT program)
file(GLOB dashboards CONFIGURE_DEPENDS grafana/*.json)
install(FILES ${dashboards} DESTINATION ${CMAKE_INSTALL_DATADIR}/hither/grafana COMPONENT program)
install(FILES ../README.md ../CONTRIBUTING.md DESTINATION ${CMAKE_INSTALL_DOCDIR} COMPONENT program)
install(DIRECTORY ../docs DESTINATION ${CMAKE_INSTALL_DOCDIR} COMPONENT program)
