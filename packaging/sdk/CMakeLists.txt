# The installed SDK is one archive, with all that it needs of the project's other libraries.

# Adds to the list `archives` the project's static libraries that TARGET links, directly or not.
function(collect_archives target)
  get_target_property(linked ${target} LINK_LIBRARIES)
  list(FILTER linked INCLUDE REGEX "^hither_")
  foreach(library ${linked})
    if(NOT library IN_LIST archives)
      list(APPEND archives ${library})
      collect_archives(${library})
    endif()
  endforeach()
  set(archives ${archives} PARENT_SCOPE)
endfunction()

set(archives)
collect_archives(hither_sdk)
list(TRANSFORM archives REPLACE "(.+)" "$<TARGET_FILE:\\1>" OUTPUT_VARIABLE archive_files)
add_custom_command(
  OUTPUT libhither.a
  COMMAND ${CMAKE_LINKER} --relocatable -o hither.o --whole-archive $<TARGET_FILE:hither_sdk> --no-whole-archive
          --start-group ${archive_files} --end-group
  COMMAND ${CMAKE_AR} rcs libhither.a hither.o
  DEPENDS hither_sdk ${archives})

# A program that holds all of the SDK, and so tells which shared libraries its users need.
file(CONFIGURE OUTPUT probe.cpp CONTENT "int main() {}\n")
add_executable(sdk_probe ${CMAKE_CURRENT_BINARY_DIR}/probe.cpp)
target_link_libraries(sdk_probe PRIVATE "$<LINK_LIBRARY:WHOLE_ARCHIVE,hither_sdk>")
target_link_options(sdk_probe PRIVATE LINKER:--as-needed)
set_target_properties(sdk_probe PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})

file(RELATIVE_PATH headers ${CMAKE_INSTALL_FULL_LIBDIR} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
add_custom_command(
  OUTPUT hitherConfig.cmake hither.pc
  COMMAND ${CMAKE_COMMAND} -DOBJDUMP=${CMAKE_OBJDUMP} -DPROBE=$<TARGET_FILE:sdk_probe> -DVERSION=${PROJECT_VERSION}
          -DHEADERS=${headers} -P ${CMAKE_CURRENT_SOURCE_DIR}/describe.cmake
  DEPENDS sdk_probe describe.cmake hitherConfig.cmake.in hither.pc.in)
add_custom_target(sdk_package ALL DEPENDS libhither.a hitherConfig.cmake hither.pc)

include(CMakePackageConfigHelpers)
write_basic_package_version_file(hitherConfigVersion.cmake COMPATIBILITY SameMinorVersion)

set(made ${CMAKE_CURRENT_BINARY_DIR})
install(DIRECTORY ${PROJECT_SOURCE_DIR}/include/ DESTINATION ${CMAKE_INSTALL_INCLUDEDIR} COMPONENT sdk)
install(FILES ${made}/libhither.a DESTINATION ${CMAKE_INSTALL_LIBDIR} COMPONENT sdk)
install(FILES ${made}/hitherConfig.cmake ${made}/hitherConfigVersion.cmake
        DESTINATION ${CMAKE_INSTALL_LIBDIR}/cmake/hither COMPONENT sdk)
install(FILES ${made}/hither.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig COMPONENT sdk)
install(FILES ${PROJECT_SOURCE_DIR}/examples/checkpoints.cpp example/CMakeLists.txt
        DESTINATION ${CMAKE_INSTALL_DATADIR}/hither/example COMPONENT sdk)
