# kfutex for Meson. Unpack it in subprojects/, and write:
#
#   kfutex = subproject('kfutex', default_options: ['target=x86_64'])    # a folder of lib/
#   executable('kernel', sources, dependencies: kfutex.get_variable('barebones'))    # or linux, or pi
#
# For the test kit, put the variable testkit before that library.

project('kfutex', license: 'MIT OR Apache-2.0', meson_version: '>=0.56')

folder = meson.current_source_dir() / 'lib' / get_option('target')
if not import('fs').is_file(folder / 'libkfutex.a')
    error('Set the option kfutex:target to a folder of', meson.current_source_dir() / 'lib')
endif

foreach name, file : {
    'barebones': 'libkfutex_barebones.a',
    'linux': 'libkfutex.a',
    'pi': 'libkfutex_pi.a',
    'testkit': 'libkfutex_testkit.a',
}
    set_variable(name, declare_dependency(include_directories: 'include', link_args: folder / file))
endforeach
