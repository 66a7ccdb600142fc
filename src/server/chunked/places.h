#pragma once

#include "server/chunked/past.h"
#include "server/sessions/place_finder.h"

namespace hither::server {

/// The places of a volume that has a history. Not thread-safe.
class Places final : public PlaceFinder {
 public:
  /// ESTALE if that version is no longer kept.
  using CheckKept = std::function<Result<void>(kv::Version)>;

  Places(Tree& present, kv::Store& store, ChunkStore& chunks, CheckKept check_kept)
      : present_(present), store_(store), chunks_(chunks), check_kept_(std::move(check_kept)) {}

  Tree& tree_at(kv::Version version) override;

  /// Whether all reads of the past have worked.
  [[nodiscard]] Result<void> health() const;

 private:
  Result<void> check_kept(kv::Version version) override { return check_kept_(version); }

  Tree& present_;
  kv::Store& store_;
  ChunkStore& chunks_;
  CheckKept check_kept_;
  std::map<kv::Version, Past> pasts_;
};

}  // namespace hither::server
