#pragma once

#include <map>

#include "server/chunked/findings.h"

namespace hither::server {

/// The part of a check that covers the rows of the quotas.
class QuotaAudit {
 public:
  explicit QuotaAudit(Findings& findings) : findings_(findings) {}

  /// For every inode but the root, before run().
  void count(InodeId id, QuotaId quota, bool has_quota, std::uint64_t bytes);
  Result<void> run();

 private:
  struct Sum {
    std::uint64_t bytes = 0;
    std::uint64_t inodes = 0;
  };

  void check_folders();
  void check_usage();
  void problem(QuotaId quota, std::string_view what, bool repairable = false);

  Findings& findings_;
  std::map<QuotaId, Sum> direct_;  // Without the quotas inside.
  std::map<QuotaId, QuotaId>
      folders_;  // Those that say they have a quota, with the one that they count against.
  std::map<QuotaId, proto::Quota> rows_;
};

}  // namespace hither::server
