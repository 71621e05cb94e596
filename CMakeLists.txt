# Builds the native backend. Without a suitable compiler it builds nothing, and the
# package runs on its `xla` backend.
cmake_minimum_required(VERSION 3.23)
project(jaxdgp LANGUAGES NONE)

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(WARNING "No C++ compiler: jaxdgp will run on its slower xla backend.")
  return()
endif()
enable_language(CXX)
if(MSVC OR NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(WARNING "The native backend needs GCC or Clang: jaxdgp will run on xla.")
  return()
endif()

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE JAXLIB OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(SOURCE "${CMAKE_SOURCE_DIR}/jaxdgp/vecchia/cpp")
add_compile_options(-O3 "$<$<COMPILE_LANGUAGE:CXX>:-Wall;-fno-math-errno;-ffp-contract=fast>")

# The loader compares this digest with the sources beside it, to catch a stale build.
file(GLOB FILES CONFIGURE_DEPENDS "${SOURCE}/*.cc" "${SOURCE}/*.cu" "${SOURCE}/*.h")
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${FILES})
foreach(FILE ${FILES})
  file(SHA256 "${FILE}" DIGEST)
  string(APPEND DIGESTS "${DIGEST}")
endforeach()
string(SHA256 DIGEST "${DIGESTS}")

add_library(native MODULE "${SOURCE}/handlers.cc")
set_target_properties(native PROPERTIES PREFIX "" OUTPUT_NAME libjaxdgp SUFFIX .so)
target_include_directories(native SYSTEM PRIVATE "${JAXLIB}/include")
target_compile_definitions(native PRIVATE JAXDGP_SOURCE_DIGEST="${DIGEST}")

function(add_instruction_set NAME)
  add_library(${NAME} OBJECT "${SOURCE}/rows.cc")
  target_compile_definitions(${NAME} PRIVATE ISA=${NAME})
  target_compile_options(${NAME} PRIVATE -fvisibility=hidden ${ARGN})
  target_link_libraries(native PRIVATE ${NAME})
endfunction()

add_instruction_set(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_instruction_set(avx2 -mavx2 -mfma)
  add_instruction_set(avx512 -mavx512f -mfma -mprefer-vector-width=512)
  target_compile_definitions(native PRIVATE JAXDGP_X86)
endif()

install(TARGETS native LIBRARY DESTINATION jaxdgp/vecchia)

# Without NVIDIA's compiler, a GPU runs on the `xla` backend alone.
check_language(CUDA)
if(CMAKE_CUDA_COMPILER)
  enable_language(CUDA)
  add_library(cuda MODULE "${SOURCE}/columns.cu")
  set_target_properties(cuda PROPERTIES PREFIX "" OUTPUT_NAME libjaxdgp_cuda CUDA_STANDARD 17
                                        CUDA_ARCHITECTURES all-major)
  target_include_directories(cuda SYSTEM PRIVATE "${JAXLIB}/include")
  target_compile_definitions(cuda PRIVATE JAXDGP_SOURCE_DIGEST="${DIGEST}")
  install(TARGETS cuda LIBRARY DESTINATION jaxdgp/vecchia)
endif()
