# Copy this folder, and unpack the package in its subprojects/.
project('kfutex-examples', 'c', 'cpp',
    default_options: ['c_std=c11', 'cpp_std=c++17', 'warning_level=3', 'werror=true'])

kfutex = subproject('kfutex', default_options: ['target=x86_64-pie']).get_variable('linux')

executable('threads', 'threads.c', dependencies: [kfutex, dependency('threads')])
executable('continuations', 'continuations.cpp', dependencies: kfutex)
