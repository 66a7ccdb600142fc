#pragma once

#include "preload/elf_file.h"
#include "preload/route.h"

/// The kernel and the dynamic loader cannot see a volume, so they are given the agent's local copies of its
/// programs and libraries. Those lie as they do in the volume, which makes $ORIGIN work.
namespace hither::preload {

enum class Staged : std::uint8_t { kFailed, kLocal, kCopied };

/// Puts the path of a local file in `into`. `check` tries a local path, and fails as a system call does.
Staged stage(const Target& target, bool is_library, Path& into, Callback<long(const char*)> check);

/// Has the libraries copied that the file at `path` needs from volumes, and theirs. `found` is given those
/// that the loader would not find by itself, each after the ones that it needs. `folders` is as
/// LD_LIBRARY_PATH.
void stage_libraries(const ElfFile& file, std::string_view path, std::string_view folders,
                     Callback<void(const Path&)> found);

}  // namespace hither::preload
