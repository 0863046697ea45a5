cmake_minimum_required(VERSION 3.16)
project(kfutex_examples C CXX)

set(KFUTEX "${CMAKE_CURRENT_SOURCE_DIR}/../.." CACHE PATH "Where the package is unpacked")
set(KFUTEX_TARGET x86_64-pie)
include("${KFUTEX}/kfutex.cmake")

set(CMAKE_C_STANDARD 11)
set(CMAKE_CXX_STANDARD 17)
add_compile_options(-Wall -Wextra -Wpedantic -Werror)
find_package(Threads REQUIRED)

add_executable(threads threads.c)
target_link_libraries(threads PRIVATE kfutex::linux Threads::Threads)
add_executable(continuations continuations.cpp)
target_link_libraries(continuations PRIVATE kfutex::linux)
