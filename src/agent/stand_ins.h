#pragma once

#include <sys/stat.h>

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "base/file.h"
#include "base/result.h"

/// What the kernel sees in place of a volume's directories and unexposed files: removed directories. Reading,
/// writing, mapping and looking up in one all fail, so a call that the library misses cannot do harm.
namespace hither::agent {

/// Marks an open file description with a number, by a lock on a byte that no file reaches. The kernel drops
/// that with the last descriptor or mapping, in whatever process it is.
Result<void> mark(const Descriptor& description, std::uint64_t number, bool is_write_only = false);

/// Whether another description of the same file has that mark.
bool sees_mark(const Descriptor& description, std::uint64_t number);

/// A new open file description of the same file.
Result<Descriptor> reopen(const Descriptor& file, int flags);

/// Thread-safe.
class StandIns {
 public:
  /// They are made in memory if possible, and else in `fallback_folder`. Nothing stays there.
  static Result<StandIns> make(const std::string& fallback_folder);

  [[nodiscard]] Result<Descriptor> make_token(std::uint64_t number) const;
  [[nodiscard]] bool token_is_open(std::uint64_t number) const;

  /// Whether the descriptor is that token. `status` is its own.
  [[nodiscard]] bool is_token(const Descriptor& unknown, const struct stat& status,
                              std::uint64_t number) const;

  /// A working directory that /proc shows under this name. Its nearest ancestors are removed too.
  [[nodiscard]] Result<Descriptor> make_directory(std::string_view name) const;

 private:
  struct Anchor {
    Descriptor directory;
    struct stat status{};
  };

  [[nodiscard]] const Anchor& anchor_of(std::uint64_t number) const {
    return anchors_[number % anchors_.size()];
  }

  std::string folder_;
  std::vector<Anchor> anchors_;
};

}  // namespace hither::agent
