# Builds one of the packages beside this file. ros_support.py sets PACKAGE and DEPENDENCIES.
cmake_minimum_required(VERSION 3.21)
project(${PACKAGE} C CXX)

find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
foreach(dependency ${DEPENDENCIES})
  find_package(${dependency} REQUIRED)
endforeach()

# rclpy loads none of the support for C++, which takes most of the time to compile.
list(FILTER AMENT_EXTENSIONS_rosidl_generate_idl_interfaces EXCLUDE REGEX
  "^rosidl_typesupport(_introspection|_fastrtps)?_cpp:")

file(GLOB definitions RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} msg/* srv/*)
rosidl_generate_interfaces(${PROJECT_NAME} ${definitions} DEPENDENCIES ${DEPENDENCIES})

if(TARGET ${PROJECT_NAME}__rosidl_typesupport_fastrtps_c)
  set_target_properties(${PROJECT_NAME}__rosidl_typesupport_fastrtps_c PROPERTIES UNITY_BUILD ON)
endif()

# The wheels name include folders of the machine that built them.
get_directory_property(imported IMPORTED_TARGETS)
foreach(target ${imported})
  get_target_property(folders ${target} INTERFACE_INCLUDE_DIRECTORIES)
  if(folders)
    list(FILTER folders EXCLUDE REGEX "^/opt/python/")
    set_target_properties(${target} PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "${folders}")
  endif()
endforeach()

ament_package()
