#pragma once

#include "preload/buffers.h"
#include "preload/hook.h"

namespace hither::preload {

using Words = const char* const*;

/// Hands a local program to the kernel, and returns 0 or an errno.
using Starter = Callback<int(const char* path, char* const* words, char* const* environment)>;

struct Launch {
  const char* path = nullptr;
  Words words = nullptr;
  Words environment = nullptr;
  bool searches = false;    ///< PATH, if the path has no slash.
  bool uses_shell = false;  ///< For a file that the kernel cannot run.
};

/// What stands for a static program's errno where those are refused.
inline constexpr int kStaticProgram = ELIBEXEC;

/// From now on a static program is refused. Otherwise it is started after a warning.
void refuse_static_programs();

/// Starts a program that may lie in a volume, or have its interpreter or libraries there, with an environment
/// that keeps this library in it. Returns 0 or an errno.
int launch(const Launch& launch, Starter start);

/// The same for a program that only the kernel can find.
int launch_unseen(Words words, Words environment, Starter start);

}  // namespace hither::preload
