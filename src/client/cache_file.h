#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "base/file.h"
#include "client/frame_cache.h"

namespace hither::client {

/// The disk cache's file for one chunk: sparse, with a checksummed slot for each frame. Writers need no
/// lock, because all of them put the same bytes in a slot. Thread-safe.
class CacheFile {
 public:
  struct Listed {
    chunk::Digest digest;
    std::uint64_t cost = 0;
  };

  static std::optional<CacheFile> open(const std::string& folder, const chunk::Digest& digest,
                                       std::uint32_t largest_frame);

  /// Makes the file if it is missing, and the folder too.
  static std::optional<CacheFile> create(const std::string& folder, const chunk::Digest& digest,
                                         std::uint32_t largest_frame);

  static void remove(const std::string& folder, const chunk::Digest& digest);

  /// The cache files of a folder, least recently used first. Other files are left out.
  static std::vector<Listed> list(const std::string& folder);

  /// About the disk space of a file that holds only `frames`.
  static std::uint64_t estimate_cost(std::span<const std::string_view> frames);

  /// Whether the slot is filled, without checking its bytes.
  [[nodiscard]] bool holds(std::uint32_t index) const;

  /// Null if the slot is empty or damaged. Empties a damaged one.
  [[nodiscard]] PlainFrame read(std::uint32_t index) const;

  [[nodiscard]] Result<void> write(std::uint32_t first, std::span<const std::string_view> frames) const;

  /// Records a use, for list().
  void touch() const;

  /// The disk space that the file takes.
  [[nodiscard]] Result<std::uint64_t> cost() const;

 private:
  CacheFile(Descriptor file, const chunk::Digest& digest, std::uint32_t largest_frame)
      : file_(std::move(file)), digest_(digest), largest_frame_(largest_frame) {}

  Descriptor file_;
  chunk::Digest digest_;
  std::uint32_t largest_frame_;
};

}  // namespace hither::client
