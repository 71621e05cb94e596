// XLA's buffers, as the handlers read and check them.
#pragma once

#include <algorithm>
#include <vector>

#include "rows.h"
#include "xla/ffi/api/ffi.h"

namespace jaxdgp {

namespace ffi = xla::ffi;
using Index = ffi::Buffer<ffi::S32>;
using Code = ffi::BufferR0<ffi::S32>;
using Flag = ffi::BufferR0<ffi::PRED>;
using Input = ffi::AnyBuffer;
using Output = ffi::Result<ffi::AnyBuffer>;

// A buffer seen as doubles. A float32 buffer is copied in, and a result copied back.
class Doubles {
 public:
  explicit Doubles(Input buffer) : data(static_cast<double*>(buffer.untyped_data())) {
    if (buffer.element_type() != ffi::F32) return;
    auto* values = static_cast<float*>(buffer.untyped_data());
    copy.assign(values, values + buffer.element_count());
    data = copy.data();
  }
  explicit Doubles(Output buffer) : Doubles(*buffer) {
    if (buffer->element_type() == ffi::F32) target = static_cast<float*>(buffer->untyped_data());
  }
  ~Doubles() {
    if (target) std::copy(copy.begin(), copy.end(), target);
  }
  double* data;

 private:
  std::vector<double> copy;
  float* target = nullptr;
};

inline bool Is(const Input& buffer, std::initializer_list<int64_t> shape) {
  auto found = buffer.dimensions();
  return (buffer.element_type() == ffi::F64 || buffer.element_type() == ffi::F32) &&
         std::equal(found.begin(), found.end(), shape.begin(), shape.end());
}

inline bool IsKernel(const Code& code) {
  return *code.typed_data() >= 0 && Kernel{*code.typed_data()} <= Kernel::kSquaredExponential;
}

template <typename Buffer>
int64_t Extent(const Buffer& buffer, size_t axis) {
  return axis < buffer.dimensions().size() ? buffer.dimensions()[axis] : -1;
}

}  // namespace jaxdgp
