# kfutex for CMake:
#
#   set(KFUTEX_TARGET x86_64)        # a folder of lib/
#   include(kfutex/kfutex.cmake)
#   target_link_libraries(kernel PRIVATE kfutex::barebones)    # or kfutex::linux, or kfutex::pi
#
# For the test kit, put kfutex::testkit before that library.

set(kfutex_folder "${CMAKE_CURRENT_LIST_DIR}/lib/${KFUTEX_TARGET}")
if(NOT EXISTS "${kfutex_folder}/libkfutex.a")
    file(GLOB kfutex_targets RELATIVE "${CMAKE_CURRENT_LIST_DIR}/lib" "${CMAKE_CURRENT_LIST_DIR}/lib/*")
    message(FATAL_ERROR "Set KFUTEX_TARGET to one of: ${kfutex_targets}")
endif()

function(kfutex_import name file)
    if(NOT TARGET kfutex::${name})
        add_library(kfutex::${name} STATIC IMPORTED GLOBAL)
        set_target_properties(kfutex::${name} PROPERTIES
            IMPORTED_LOCATION "${kfutex_folder}/${file}"
            INTERFACE_INCLUDE_DIRECTORIES "${CMAKE_CURRENT_LIST_DIR}/include")
    endif()
endfunction()

kfutex_import(barebones libkfutex_barebones.a)
kfutex_import(linux libkfutex.a)
kfutex_import(pi libkfutex_pi.a)
kfutex_import(testkit libkfutex_testkit.a)
