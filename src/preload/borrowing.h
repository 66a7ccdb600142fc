#pragma once

#include "preload/hook.h"

/// The child of a vfork runs in its parent's memory, but has descriptors, a working directory and a umask of
/// its own. So it uses and keeps nothing that the library has noted of those, and asks the kernel each time.
namespace hither::preload {

struct Loan {
  long lender = 0;  ///< The process that has called vfork on this thread.
  bool was_used = false;
};

inline constinit thread_local Loan loan [[gnu::tls_model("initial-exec")]];

inline bool borrows_memory() {
  if (loan.lender == 0) {
    return false;
  }
  // The lender may be here before its child too, in a signal handler.
  const bool is_child = loan.lender != kernel(SYS_getpid);
  loan = {.lender = is_child || !loan.was_used ? loan.lender : 0, .was_used = is_child};
  return is_child;
}

}  // namespace hither::preload
