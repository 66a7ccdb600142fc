# Writes the CMake package and the pkg-config file of the SDK into the current folder.
#
# They name the shared libraries of PROBE by their sonames. The archive was compiled for exactly those, and
# so its users need none of their development packages.
execute_process(COMMAND ${OBJDUMP} --private-headers ${PROBE} OUTPUT_VARIABLE headers COMMAND_ERROR_IS_FATAL ANY)
string(REGEX MATCHALL "NEEDED +[^\n]+" LIBRARIES "${headers}")
list(TRANSFORM LIBRARIES REPLACE "NEEDED +" "-l:")
list(FILTER LIBRARIES EXCLUDE REGEX "^-l:(ld-|lib(c|m|gcc_s|stdc\\+\\+)\\.so)")
list(APPEND LIBRARIES -pthread)
list(JOIN LIBRARIES " " LINK_FLAGS)

foreach(file hitherConfig.cmake hither.pc)
  configure_file(${CMAKE_CURRENT_LIST_DIR}/${file}.in ${file} @ONLY)
  file(TOUCH ${file})
endforeach()
