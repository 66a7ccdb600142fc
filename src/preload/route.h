#pragma once

#include <fcntl.h>

#include "preload/hook.h"
#include "preload/table.h"

/// Whether a path leads to a volume or stays local.
///
/// A mount point does not exist locally. So a path that does not plainly start in a volume is tried on the
/// kernel first, and looked at more closely only if that answers ENOENT.
namespace hither::preload {

using wire::Follow;

struct Target {
  int folder = AT_FDCWD;
  const char* path = nullptr;
  Follow follow = Follow::kYes;
  bool may_be_empty = false;
  bool may_create = false;  ///< Where a link leads.

  /// With AT_SYMLINK_NOFOLLOW and AT_EMPTY_PATH as in `flags`.
  static Target at(int folder, const char* path, int flags) {
    return {folder, path, (flags & AT_SYMLINK_NOFOLLOW) != 0 ? Follow::kNo : Follow::kYes,
            (flags & AT_EMPTY_PATH) != 0};
  }
};

/// How far a path has been followed.
class Route {
 public:
  explicit Route(const Target& target);
  Route(const Route&) = delete;
  Route& operator=(const Route&) = delete;

  /// Null if it is local, as far as is known.
  [[nodiscard]] Mount* mount() const { return mount_; }

  // What is left of it. The folder is only for a local one, and the place for another.
  [[nodiscard]] int folder() const { return folder_; }
  [[nodiscard]] const char* path() const { return path_; }
  [[nodiscard]] wire::Place place() const { return place_; }

  /// Follows a local path name by name. True if that leads into a volume.
  bool enter();

  /// Goes on from where the agent has said, in exit(), that it leaves the volume. False, with errno, if it
  /// cannot.
  bool leave();
  Path& exit() { return buffer_; }

  /// Follows it to its end. False, with errno, if it fails in a volume.
  bool settle();

 private:
  void glance();
  void glance_absolute();
  bool glance_at_own_link(std::string_view rest);
  void start_at(Mount* mount, wire::Place place, std::string_view rest);
  void start_in(int folder, std::string_view rest);
  bool may_enter();
  bool has_dangling_link();
  bool arrives(const Path& done, std::string_view name, std::string_view rest, Path& spare);

  Mount* mount_ = nullptr;
  int folder_;
  const char* path_;
  wire::Place place_;
  bool may_be_empty_;
  int crossings_ = 0;
  Path buffer_;
};

using LocalCall = Callback<long(int folder, const char* path)>;

/// Makes a call: `local`, which fails with a negative value and errno, or `ask`, whose mount is then set.
long route(const Target& target, Ask& ask, LocalCall local);

/// The same for two paths. EXDEV unless they end on the same side.
long route(const Target& from, const Target& to, Ask& ask,
           Callback<long(const Route& from, const Route& to)> local);

/// For a call that the library builds from others when the path is in a volume.
long route(const Target& target, LocalCall local, Callback<long()> remote);

/// The path from the top of a volume, if `path` is among the agent's copies of programs.
Mount* find_original(std::string_view& path);

/// Whether it is /proc/self/cwd or the link of a descriptor, and stands for something in a volume.
bool is_own_link(const char* path);

}  // namespace hither::preload
