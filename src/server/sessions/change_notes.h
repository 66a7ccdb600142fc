#pragma once

#include <string>
#include <unordered_map>
#include <vector>

#include "audit/recorder.h"
#include "server/sessions/leased_tree.h"

namespace hither::server {

/// An operation, as the audit log tells of it.
struct ChangeNote {
  audit::Event event = "change.write";
  std::string path;
  std::string from;         ///< Of a rename or a link.
  std::uint64_t bytes = 0;  ///< Of a write.

  void record(const audit::Recorder& recorder) const;
};

/// Describes the operations of one batch, each before it is applied, while its paths are still there. Not
/// thread-safe.
class ChangeNotes {
 public:
  /// It does no work, and keeps nothing, for a recorder that discards events.
  ChangeNotes(LeasedTree& tree, const audit::Recorder& recorder) : tree_(tree), wanted_(recorder) {}

  ChangeNote describe(const proto::Operation& operation);

  /// Of an operation that was applied.
  void keep(ChangeNote note) {
    if (wanted_) {
      kept_.push_back(std::move(note));
    }
  }
  std::vector<ChangeNote> take() { return std::exchange(kept_, {}); }

 private:
  std::string path_of(std::uint64_t directory, const std::string& name);
  std::string path_of(std::uint64_t inode);

  LeasedTree& tree_;
  bool wanted_;
  std::unordered_map<std::uint64_t, std::string> directories_;
  std::vector<ChangeNote> kept_;
};

}  // namespace hither::server
