#include "server/chunked/quota_audit.h"

#include <fmt/core.h>

#include <set>

#include "server/chunked/quota_book.h"
#include "server/sessions/keys.h"

namespace hither::server {

void QuotaAudit::count(InodeId id, QuotaId quota, bool has_quota, std::uint64_t bytes) {
  Sum& sum = direct_[quota];
  sum.bytes += bytes;
  ++sum.inodes;
  if (has_quota) {
    folders_[QuotaId{raw(id)}] = quota;
  }
}

Result<void> QuotaAudit::run() {
  rows_.try_emplace(kVolumeQuota);
  HITHER_TRY(findings_.walk.messages<proto::Quota>("checking quotas", 'u',
                                                   [this](std::string_view key, const proto::Quota& quota) {
                                                     rows_[QuotaId{keys::number_in(key, 0)}] = quota;
                                                   }));
  check_folders();
  check_usage();
  return {};
}

void QuotaAudit::check_folders() {
  for (const auto& [id, outer] : folders_) {
    const auto row = rows_.find(id);
    if (row == rows_.end() || !has_limit(row->second)) {
      problem(id, "has lost its limits");
    } else if (row->second.outer() != raw(outer)) {
      problem(id, "lies in another quota than its folder does");
    }
  }
  for (const auto& [id, row] : rows_) {
    if (id != kVolumeQuota && has_limit(row) && !folders_.contains(id)) {
      problem(id, "has limits that its folder does not know of");
    } else if (!rows_.contains(QuotaId{row.outer()})) {
      problem(id, "lies in a quota that is missing");
    }
  }
}

void QuotaAudit::check_usage() {
  std::map<QuotaId, Sum> sums;
  for (const auto& [tag, direct] : direct_) {
    if (!rows_.contains(tag)) {
      problem(tag, fmt::format("is missing, and {} inodes count against it", direct.inodes));
    }
    std::set<QuotaId> chain{kVolumeQuota};
    for (QuotaId id = tag; rows_.contains(id) && chain.insert(id).second;) {
      id = QuotaId{rows_.at(id).outer()};
    }
    for (const QuotaId id : chain) {
      sums[id].bytes += direct.bytes;
      sums[id].inodes += direct.inodes;
    }
  }
  for (const auto& [id, row] : rows_) {
    const Sum& sum = sums[id];
    const fs::Amount more{minus(sum.bytes, row.usage().bytes()), minus(sum.inodes, row.usage().inodes())};
    if (more != fs::Amount()) {
      problem(id,
              fmt::format("holds {} bytes in {} inodes, and records {} in {}", sum.bytes, sum.inodes,
                          row.usage().bytes(), row.usage().inodes()),
              true);
      findings_.repairs.usage.emplace_back(id, more);
    }
  }
}

void QuotaAudit::problem(QuotaId quota, std::string_view what, bool repairable) {
  const std::string subject =
      quota == kVolumeQuota ? "the volume" : "the quota of " + findings_.path_of(InodeId{raw(quota)});
  findings_.problem(fmt::format("{} {}", subject, what), repairable);
}

}  // namespace hither::server
