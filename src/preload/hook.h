#pragma once

#include <dlfcn.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <initializer_list>
#include <string_view>
#include <type_traits>

// The library runs in signal handlers, in allocators and before its own constructor. So it takes no lock, and
// allocates only in the calls in which libc does. See docs/protocol/agent.md.

/// Defines hook::name, which programs reach in place of libc's function.
#define HITHER_HOOK(type, name, ...)                                    \
  namespace hook {                                                      \
  [[gnu::visibility("default")]] type name(__VA_ARGS__) __asm__(#name); \
  }                                                                     \
  type hook::name(__VA_ARGS__)

/// Further names of a hook in the same file.
#define HITHER_ALIASES(name, ...) \
  __asm__(".irp alias, " #__VA_ARGS__ "\n.globl \\alias\n.set \\alias, " #name "\n.endr")

/// The function that a hook has displaced.
#define HITHER_REAL(name)                                                              \
  ([] {                                                                                \
    static constinit std::atomic<void*> known;                                         \
    return reinterpret_cast<decltype(&::name)>(::hither::preload::next(known, #name)); \
  }())

static_assert(sizeof(long) == sizeof(off64_t), "the calls with 64 in their names must be the plain ones");

namespace hither::preload {

inline void* next(std::atomic<void*>& known, const char* name) {
  void* found = known.load(std::memory_order_relaxed);
  if (found == nullptr) {
    found = dlsym(RTLD_NEXT, name);
    known.store(found, std::memory_order_relaxed);
  }
  return found;
}

inline int fail(long code) {
  errno = static_cast<int>(code);
  return -1;
}

inline int narrow(long result) { return static_cast<int>(result); }

/// Puts errno back at the end of a scope.
class KeptErrno {
 public:
  KeptErrno() = default;
  KeptErrno(const KeptErrno&) = delete;
  KeptErrno& operator=(const KeptErrno&) = delete;
  ~KeptErrno() { errno = kept_; }

 private:
  int kept_ = errno;
};

template <typename To, typename From>
To convert(From value) {
  if constexpr (std::is_pointer_v<To> || std::is_pointer_v<From> || std::is_null_pointer_v<From>) {
    return reinterpret_cast<To>(value);
  } else {
    return static_cast<To>(value);
  }
}

inline auto real_syscall() { return HITHER_REAL(syscall); }

/// A system call of the library's own. No hook sees it, no thread is cancelled in it and errno stays: a
/// failure is the negated code.
template <typename... Arguments>
long kernel(long number, Arguments... arguments) {
  const KeptErrno kept;
  const long result = real_syscall()(number, convert<long>(arguments)...);
  return result == -1 ? -errno : result;
}

/// One line on standard error.
void tell(std::initializer_list<std::string_view> parts);

/// A callable that outlives this.
template <typename Signature>
class Callback;

template <typename Return, typename... Arguments>
class Callback<Return(Arguments...)> {
 public:
  template <typename Callable>
  Callback(const Callable& callable)
      : callable_(&callable), call_([](const void* it, Arguments... arguments) -> Return {
          return (*static_cast<const Callable*>(it))(arguments...);
        }) {}

  Return operator()(Arguments... arguments) const { return call_(callable_, arguments...); }

 private:
  const void* callable_;
  Return (*call_)(const void*, Arguments...);
};

}  // namespace hither::preload
