#pragma once

#include <sys/stat.h>

#include <array>
#include <map>
#include <memory>
#include <string>

#include "base/bytes.h"
#include "base/file.h"
#include "client/calls.h"

namespace hither::agent {

/// A way to a file's content in the client.
struct Access {
  client::Core& core;
  client::Call& call;
  InodeId inode{};
  client::HandleId handle{};
  bool clears_setid = false;
};

/// A whole copy of a file on the local disk, with no name, which programs read, write and map without the
/// agent. It keeps a checksum of each block as the client has it, so that it can tell what has changed on
/// either side. Not thread-safe.
class Shadow {
 public:
  static constexpr std::size_t kBlock = 4 * kKiB;

  /// An empty one. It is in memory if the folder cannot hold a file with no name.
  static Result<std::unique_ptr<Shadow>> make(const std::string& folder);

  /// Whether the client's content differs from what it was. With `apply`, the shadow takes the differences.
  Result<bool> fetch(const Access& access, bool apply);

  /// From now on, is_written() tells whether a program has.
  void watch_for_writes();
  [[nodiscard]] bool is_written() const;

  /// Gives the client what programs have changed. After a failure, the next call goes on. With
  /// `only_appended` it looks only beyond the old end, and appends that wherever the file ends now.
  Result<void> absorb(const Access& access, bool only_appended);

  /// The same for a range that has just been written, and for whatever lies beyond the old end.
  Result<void> absorb_range(const Access& access, bool only_appended, std::uint64_t begin, std::uint64_t end);

  /// From now on it absorbs only the bytes that have changed, not their blocks, at the price of a second
  /// copy.
  Result<void> become_exact();

  // These repeat what the client has just done. `is_quiet` says that no program can be writing.
  Result<void> mirror_write(std::uint64_t offset, std::string_view bytes);
  Result<void> mirror_size(std::uint64_t size, bool is_quiet);
  Result<void> mirror_zeros(std::uint64_t offset, std::uint64_t length, bool is_quiet);

  [[nodiscard]] const Descriptor& file() const { return file_; }
  [[nodiscard]] struct stat status() const;
  [[nodiscard]] std::uint64_t size() const { return size_; }
  [[nodiscard]] bool is_in_memory() const { return in_memory_; }

 private:
  static constexpr std::size_t kSegment = 1 * kMiB;

  /// Of a block, as if zeros filled it up. That of zeros is 0.
  [[nodiscard]] std::uint64_t sum_of(std::string_view block) const;
  [[nodiscard]] std::uint64_t sum_at(std::uint64_t offset) const;
  void set_sums(std::uint64_t offset, std::string_view bytes);
  Result<void> renew_sums(std::uint64_t begin, std::uint64_t end);
  void drop_sums_from(std::uint64_t size);

  /// For a block whose content in the client is not known. It then differs from everything.
  void spoil_sum(std::uint64_t offset);

  /// The start of the first segment from `offset` on that has sums, or holds `next_data`.
  [[nodiscard]] std::uint64_t next_segment(std::uint64_t offset, std::uint64_t next_data) const;

  /// Visits the runs of blocks in `bytes` whose sums differ. `offset` is that of a block.
  Result<void> visit_differences(
      std::uint64_t offset, std::string_view bytes,
      const std::function<Result<void>(std::uint64_t, std::string_view)>& visit) const;

  Result<void> absorb_between(const Access& access, bool only_appended, std::uint64_t offset,
                              std::uint64_t end, bool& changed);
  Result<void> send_changed_bytes(const Access& access, std::uint64_t offset, std::string_view bytes);
  Result<void> absorb_segment(const Access& access, std::uint64_t offset, std::string_view bytes,
                              bool only_appended, bool& changed);

  Descriptor file_;
  Descriptor base_;  ///< If it is exact: the blocks that the sums are of. One that fails its sum is not used.
  std::string folder_;
  bool in_memory_ = false;
  bool unfinished_ = false;
  std::uint64_t size_ = 0;  ///< As the client has it.
  std::uint64_t seed_ = 0;
  std::uint64_t zeros_sum_ = 0;
  std::map<std::uint64_t, std::array<std::uint64_t, kSegment / kBlock>> sums_;  ///< By a segment's offset.
};

}  // namespace hither::agent
