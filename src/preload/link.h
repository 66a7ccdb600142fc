#pragma once

#include <span>
#include <string_view>

#include "preload/buffers.h"
#include "preload/mounts.h"

/// Requests to the agents. Safe in any thread, in a signal handler and after a fork.
namespace hither::preload {

using wire::Verb;

struct Ask {
  wire::Request head;  ///< Its lengths of paths and data, and its umask, are filled in.
  std::string_view data;
  std::span<char> room;  ///< For the reply's data.
  std::string_view path;
  std::string_view other_path;
  std::array<Path*, 2> exits{};  ///< For where each of the paths leaves the volume.
  int attached = -1;
  bool keeps_on_exec = false;  ///< The descriptor that comes back.
  bool is_interruptible = false;

  /// If so, `data` is to follow the mount's tag.
  bool is_tagged = false;

  // The outcome.
  Mount* mount = nullptr;  ///< Null if no volume was asked.
  wire::Reply reply;
  int received = -1;
};

/// The reply's value, or -1 with errno. ENOTCONN if the agent is out of reach.
long send(Mount& mount, Ask& ask);

/// Closes the library's own socket at that number, if no thread is using it.
bool vacate(int descriptor);

/// In a new child, whose lines are its parent's.
void drop_lines();

/// After the process's user or groups have changed.
void note_new_identity();

/// Sets the umask and returns the old one.
mode_t change_umask(mode_t mask);
mode_t current_umask();

}  // namespace hither::preload
