#pragma once

#include <string>
#include <vector>

#include "base/file.h"
#include "proto/export.pb.h"

namespace hither::server {

/// What has been done to an exported folder since the last commit of the server's own records. The two cannot
/// change in one step, so this tells a server that was killed how far it had come. It is never synced, and
/// counts for nothing once the machine has restarted. Not thread-safe.
class Trail {
 public:
  static Result<Trail> open(const std::string& path);

  /// The whole marks that build on that version of the store.
  [[nodiscard]] Result<std::vector<proto::TrailMark>> read(std::uint64_t store_version) const;

  Result<void> append(proto::TrailMark& mark);

  /// After a commit.
  void clear();

 private:
  Trail(std::string path, Descriptor file, std::string boot)
      : path_(std::move(path)), file_(std::move(file)), boot_(std::move(boot)) {}

  std::string path_;
  Descriptor file_;
  std::string boot_;
  std::uint64_t end_ = 0;
};

}  // namespace hither::server
