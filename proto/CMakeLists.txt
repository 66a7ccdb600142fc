find_package(Protobuf REQUIRED)

file(GLOB schemas CONFIGURE_DEPENDS *.proto)
set(fresh ${CMAKE_CURRENT_BINARY_DIR}/fresh)
file(MAKE_DIRECTORY ${fresh})
foreach(schema ${schemas})
  cmake_path(GET schema STEM name)
  set(stem ${CMAKE_CURRENT_BINARY_DIR}/${name})
  # A file whose text stays the same keeps its time, so a change to one schema rebuilds only its users.
  add_custom_command(
    OUTPUT ${stem}.pb.cc ${stem}.pb.h
    COMMAND protobuf::protoc --cpp_out ${fresh} -I ${PROJECT_SOURCE_DIR} ${schema}
    COMMAND ${CMAKE_COMMAND} -E copy_if_different ${fresh}/proto/${name}.pb.cc ${fresh}/proto/${name}.pb.h .
    DEPENDS ${schemas})
  list(APPEND generated ${stem}.pb.cc)
endforeach()

add_library(hither_proto STATIC ${generated})
target_include_directories(hither_proto SYSTEM PUBLIC ${PROJECT_BINARY_DIR})
target_link_libraries(hither_proto PUBLIC protobuf::libprotobuf-lite)
