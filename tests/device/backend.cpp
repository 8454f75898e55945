// A second device for the tests. Its memory and kernels are the CPU's, and its rules are CUDA's:
// no mixing with CPU tensors, generators of its own, no indexed median or float cumsum under
// deterministic algorithms, and on request TF32, or no float64 as on Apple's MPS. It counts
// operations and waits for the host.
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/Context.h>
#include <ATen/EmptyTensor.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/native/Resize.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/resize_native.h>
#include <ATen/ops/set_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/impl/alloc_cpu.h>
#include <torch/library.h>

namespace {

using at::IntArrayRef;
using at::Tensor;
template <typename T>
using Maybe = std::optional<T>;

constexpr auto kType = c10::DeviceType::PrivateUse1;
const c10::Device kDevice(kType, 0);
const c10::DispatchKeySet kKeys(c10::DispatchKey::PrivateUse1);

int64_t operations = 0, waits = 0;
bool round_to_tf32 = false, has_float64 = true;

at::ScalarType supported(at::ScalarType type) {
  TORCH_CHECK_TYPE(has_float64 || type != at::kDouble, "This device has no float64");
  return type;
}

// While one of these lives, copies are the emulation's own and are not counted.
struct Internal {
  static inline thread_local int depth = 0;
  Internal() { ++depth; }
  ~Internal() { --depth; }
};

struct Memory final : c10::Allocator {
  c10::DataPtr allocate(size_t bytes) override {
    void* data = c10::alloc_cpu(bytes);
    return {data, data, c10::free_cpu, kDevice};
  }
  void copy_data(void* to, const void* from, size_t bytes) const override {
    default_copy_data(to, from, bytes);
  }
} memory;

struct Random final : at::CPUGeneratorImpl {
  Random() {
    device_ = kDevice;
    key_set_ = kKeys;
  }
};
at::Generator default_random = at::make_generator<Random>();

struct Runtime final : at::PrivateUse1HooksInterface {
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(c10::DeviceIndex) const override { return true; }
  const at::Generator& getDefaultGenerator(c10::DeviceIndex) const override { return default_random; }
  at::Generator getNewGenerator(c10::DeviceIndex) const override { return at::make_generator<Random>(); }
  void resizePrivateUse1Bytes(const c10::Storage& storage, size_t bytes) const override {
    at::native::resize_bytes_cpu(storage.unsafeGetStorageImpl(), bytes);
  }
};

// Work is done as it is queued, so every event has happened.
struct Streams final : c10::impl::DeviceGuardImplInterface {
  using Device = c10::Device;
  using Stream = c10::Stream;
  c10::DeviceType type() const override { return kType; }
  c10::DeviceIndex deviceCount() const noexcept override { return 1; }
  Device getDevice() const override { return kDevice; }
  Device exchangeDevice(Device) const override { return kDevice; }
  void setDevice(Device) const override {}
  void uncheckedSetDevice(Device) const noexcept override {}
  Stream getStream(Device) const override { return Stream(Stream::DEFAULT, kDevice); }
  Stream exchangeStream(Stream) const override { return getStream(kDevice); }
  Stream getDefaultStream(Device) const override { return getStream(kDevice); }
  void synchronizeStream(const Stream&) const override {}
  void record(void**, const Stream&, c10::DeviceIndex, c10::EventFlag) const override {}
  void block(void*, const Stream&) const override {}
};

// The same memory, seen as a CPU tensor.
Tensor on_host(const Tensor& tensor) {
  if (tensor.is_cpu()) return tensor;
  return at::from_blob(tensor.data_ptr(), tensor.sizes(), tensor.strides(), tensor.dtype());
}

Tensor copy_into(const Tensor& from, const Tensor& to, bool) {
  if (!Internal::depth) supported(to.scalar_type());
  waits += to.is_cpu() && !Internal::depth;
  if (to.numel()) on_host(to).copy_(on_host(from));
  return to;
}

// Keeps ten bits of each mantissa.
Tensor as_tf32(const Tensor& tensor) {
  auto bits = on_host(tensor).contiguous().view(at::kInt);
  return bits.add(1 << 12).bitwise_and(-(1 << 13)).view(at::kFloat).to(kDevice);
}

void require_on_device(const Tensor& tensor, const std::string& name) {
  TORCH_CHECK(!tensor.defined() || !tensor.is_cpu() || tensor.dim() == 0,
              "Expected all tensors to be on the same device, in ", name);
}

void run_on_host(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const auto& name = op.schema().name();
  const auto has = [&](const char* part) { return name.find(part) != std::string::npos; };
  const auto& arguments = op.schema().arguments();
  const bool product = name == "aten::mm" || name == "aten::bmm" || name == "aten::addmm";
  const bool takes_cpu_indices = name == "aten::index" || has("index_put");
  operations += !Internal::depth;
  const bool checks_errors = has("linalg") && !has("norm");
  waits += !Internal::depth && (has("nonzero") || has("equal") || has("unique") || checks_errors);
  Internal internal;

  at::Generator random = default_random;
  auto value = stack->end() - arguments.size();
  const bool unordered = has("median") || (has("cumsum") && value->toTensor().is_floating_point());
  TORCH_CHECK(!unordered || !at::globalContext().deterministicAlgorithms(), name,
              " does not have a deterministic implementation");
  for (const auto& argument : arguments) {
    if (value->isTensor()) {
      const Tensor tensor = value->toTensor();
      require_on_device(tensor, name);
      const bool factor = argument.name() != "out" && (argument.name() != "self" || !has("addmm"));
      if (round_to_tf32 && product && factor && tensor.scalar_type() == at::kFloat) {
        *value = as_tf32(tensor);
      }
    } else if (value->isTensorList() && !takes_cpu_indices) {
      for (const auto& tensor : value->toTensorVector()) require_on_device(tensor, name);
    } else if (value->isGenerator()) {
      random = value->toGenerator();
      TORCH_CHECK(random.device() == kDevice, "Expected a generator on the device, in ", name);
      *value = c10::IValue();
    }
    ++value;
  }
  if (!op.hasTag(at::Tag::nondeterministic_seeded)) return at::native::cpu_fallback(op, stack);

  // The CPU kernel draws from the device's stream, and the CPU's stays where it was.
  at::Generator host_random = at::detail::getDefaultCPUGenerator();
  const Tensor host_state = host_random.get_state();
  host_random.set_state(random.get_state());
  at::native::cpu_fallback(op, stack);
  random.set_state(host_random.get_state());
  host_random.set_state(host_state);
}

auto boxed() { return torch::CppFunction::makeFromBoxedFunction<run_on_host>(); }

}  // namespace

C10_REGISTER_GUARD_IMPL(PrivateUse1, Streams);

TORCH_LIBRARY(second, library) {
  c10::SetAllocator(kType, &memory);
  at::RegisterPrivateUse1HooksInterface(new Runtime);
  library.def("operations", [] { return operations; });
  library.def("waits", [] { return waits; });
  library.def("use_tf32", [](bool on) { round_to_tf32 = on; });
  library.def("allow_float64", [](bool on) { has_float64 = on; });
  library.def("seed", [](int64_t seed) { default_random.set_current_seed(seed); });
  library.def("random_state", [] { return default_random.get_state(); });
  library.def("set_random_state", [](Tensor state) { default_random.set_state(state); });
}

TORCH_LIBRARY_IMPL(_, PrivateUse1, library) { library.fallback(boxed()); }

TORCH_LIBRARY_IMPL(_, AutocastPrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFallthrough());
}

// Allocation, copies and views cannot fall back to the CPU.
TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
  namespace native = at::native;
  using Type = Maybe<at::ScalarType>;
  library.impl("empty.memory_format", [](IntArrayRef size, Type type, Maybe<at::Layout>, Maybe<at::Device>,
                                         Maybe<bool>, Maybe<at::MemoryFormat> format) -> Tensor {
    return at::detail::empty_generic(size, &memory, kKeys, supported(c10::dtype_or_default(type)), format);
  });
  library.impl("empty_strided", [](IntArrayRef size, IntArrayRef stride, Type type, Maybe<at::Layout>,
                                   Maybe<at::Device>, Maybe<bool>) -> Tensor {
    return at::detail::empty_strided_generic(size, stride, &memory, kKeys, supported(c10::dtype_or_default(type)));
  });
  library.impl("_copy_from", copy_into);
  library.impl("_copy_from_and_resize", [](const Tensor& from, const Tensor& to) {
    return copy_into(from, to.sizes() == from.sizes() ? to : to.resize_(from.sizes()), false);
  });
  library.impl("_local_scalar_dense", [](const Tensor& tensor) {
    waits += !Internal::depth;
    return on_host(tensor).item();
  });
  library.impl("resize_", native::resize_);
  library.impl("as_strided", native::as_strided_tensorimpl);
  library.impl("view", static_cast<Tensor (*)(const Tensor&, IntArrayRef)>(native::view));
  library.impl("_reshape_alias", native::_reshape_alias);
  library.impl("unfold", native::unfold);
  library.impl("set_.source_Storage", static_cast<Tensor& (*)(Tensor&, at::Storage)>(native::set_));
  library.impl("set_.source_Storage_storage_offset", native::set_storage_cpu_);
  library.impl("set_.source_Tensor", native::set_tensor_);
  for (auto name : {"native_batch_norm", "native_batch_norm_backward", "native_layer_norm"}) {
    library.impl(name, boxed());
  }
}
