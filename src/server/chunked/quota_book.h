#pragma once

#include <map>
#include <vector>

#include "base/ids.h"
#include "fs/amount.h"
#include "server/sessions/records.h"

namespace hither::server {

using Amounts = std::map<QuotaId, fs::Amount>;

/// The usage and limits of a volume's quotas, all in memory. A quota without limits lasts for as long as an
/// inode counts against it, which an unlinked or a hard-linked one can after its directory has lost it.
/// Not thread-safe.
class QuotaBook {
 public:
  explicit QuotaBook(Records& records) : records_(records) {}

  /// Forgets what has not been written out.
  void load();
  void write_out();

  /// Also against the quotas that it lies in.
  void charge(QuotaId quota, fs::Amount amount);

  /// Only this one's count. For repairs.
  void correct(QuotaId quota, fs::Amount amount);

  /// Makes the quota if need be, and puts it into `outer` with all that it counts.
  void place(QuotaId quota, QuotaId outer);
  void set_limits(QuotaId quota, std::optional<std::uint64_t> bytes, std::optional<std::uint64_t> inodes);

  /// The quota and those that it lies in. The volume's is the last.
  [[nodiscard]] std::vector<QuotaId> chain(QuotaId quota) const;

  [[nodiscard]] bool lies_in(QuotaId quota, QuotaId outer) const;

  /// An empty one if there is none.
  [[nodiscard]] const proto::Quota& at(QuotaId quota) const;
  [[nodiscard]] const std::map<QuotaId, proto::Quota>& all() const { return quotas_; }

  /// What its own limits leave. Negative if it is over them.
  [[nodiscard]] fs::Amount room(QuotaId quota) const;

  /// Whether any quota of the volume has a limit, or any of a chain.
  [[nodiscard]] bool has_limits() const;
  [[nodiscard]] bool limits(QuotaId quota) const;

  /// By how much each quota with a limit has grown since it was last written out.
  [[nodiscard]] Amounts growth() const;

 private:
  proto::Quota& edit(QuotaId quota);

  Records& records_;
  std::map<QuotaId, proto::Quota> quotas_;
  Amounts changed_;  // With the usage that each had.
};

[[nodiscard]] inline bool has_limit(const proto::Quota& quota) {
  return quota.has_byte_limit() || quota.has_inode_limit();
}

}  // namespace hither::server
