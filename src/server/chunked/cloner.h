#pragma once

#include "server/chunked/clone_guard.h"
#include "server/chunked/editor.h"
#include "server/chunked/job.h"
#include "server/chunked/places.h"

namespace hither::server {

/// Copies the records of a file or tree into a range of inode numbers of its own, where no name leads yet.
/// That takes as many commits as it needs, and one more gives the copy its name. The chunks are shared.
class Cloner final : public Job {
 public:
  struct Plan {
    Spot source;  ///< Of a past version.
    std::uint64_t range = 0;
    QuotaId quota{};
    proto::Time now;
    std::optional<CloneGuard::Plan> guard;
  };

  Cloner(kv::Store& store, ChunkStore& chunks, const Plan& plan);

  /// Reads the next part. The last one must have been staged.
  void work() override;

  /// Hands that part to the records.
  Result<void> stage(Records& records, ChunkIndex& index);

  /// Gives a name to a copy that is complete, and charges its quota.
  Result<void> attach(Tree& tree, Editor& editor, InodeId directory, const std::string& name) const;

  [[nodiscard]] bool is_complete() const { return copies_ != 0 && unvisited_.empty(); }
  [[nodiscard]] const Plan& plan() const { return plan_; }

  /// So far.
  [[nodiscard]] fs::Amount amount() const { return {bytes_, static_cast<std::int64_t>(copies_)}; }

 private:
  /// The rest of a directory or of a large file.
  struct Unvisited {
    InodeId original{};
    InodeId copy{};
    bool is_directory = false;
    std::uint64_t from = 0;  ///< A cookie, or the number of a span.
  };
  struct Linked {
    InodeId copy{};
    proto::Inode record;
  };

  Result<void> read_part();
  Result<void> copy_page(Unvisited directory);
  Result<InodeId> copy_entry(InodeId directory, const proto::Entry& entry);
  InodeId adopt(InodeId original, proto::Inode& record);
  void copy_large_file(Unvisited file);
  void copy_small_files();
  void add_span(InodeId copy, std::uint64_t number, std::string bytes);

  const Plan plan_;
  const std::uint64_t operation_;
  Past past_;
  std::optional<CloneGuard> guard_;
  proto::Inode top_;
  std::uint64_t copies_ = 0;
  std::int64_t bytes_ = 0;
  std::vector<Unvisited> unvisited_;
  std::vector<std::pair<InodeId, InodeId>>
      small_files_;                             // Originals and copies, whose one span is still to read.
  std::unordered_map<InodeId, Linked> linked_;  // By original.

  // The part in hand.
  Result<void> outcome_;
  std::vector<kv::Row> rows_;
  std::vector<kv::Row> relinked_;  // Inodes that have got a further name.
  std::vector<std::string> references_;
};

}  // namespace hither::server
