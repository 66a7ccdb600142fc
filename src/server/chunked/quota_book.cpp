#include "server/chunked/quota_book.h"

#include "server/sessions/keys.h"

namespace hither::server {

using fs::Amount;

void QuotaBook::load() {
  quotas_ = {{kVolumeQuota, {}}};
  changed_.clear();
  for (const kv::Row& row : records_.scan(keys::make('u'), keys::end_of(keys::make('u')))) {
    quotas_[QuotaId{keys::number_in(row.key, 0)}] = records_.parse<proto::Quota>(row.bytes);
  }
}

void QuotaBook::write_out() {
  for (const auto& [id, before] : std::exchange(changed_, {})) {
    const proto::Quota& quota = quotas_.at(id);
    if (id == kVolumeQuota || has_limit(quota) || quota.usage().inodes() != 0) {
      records_.put(keys::quota(id), quota, Records::Past::kKeep);
    } else {
      records_.erase(keys::quota(id), Records::Past::kKeep);
      quotas_.erase(id);
    }
  }
}

proto::Quota& QuotaBook::edit(QuotaId quota) {
  proto::Quota& record = quotas_[quota];
  changed_.try_emplace(quota, Amount::of(record.usage()));
  return record;
}

void QuotaBook::charge(QuotaId quota, Amount amount) {
  if (amount != Amount()) {
    for (const QuotaId id : chain(quota)) {
      correct(id, amount);
    }
  }
}

void QuotaBook::correct(QuotaId quota, Amount amount) {
  // They may wrap round, so that a repair's sum comes out right whatever has happened since the check.
  proto::Usage& usage = *edit(quota).mutable_usage();
  usage.set_bytes(usage.bytes() + static_cast<std::uint64_t>(amount.bytes));
  usage.set_inodes(usage.inodes() + static_cast<std::uint64_t>(amount.inodes));
}

void QuotaBook::place(QuotaId quota, QuotaId outer) {
  proto::Quota& record = edit(quota);
  charge(outer, Amount::of(record.usage()));
  charge(QuotaId{record.outer()}, -Amount::of(record.usage()));
  record.set_outer(raw(outer));
}

void QuotaBook::set_limits(QuotaId quota, std::optional<std::uint64_t> bytes,
                           std::optional<std::uint64_t> inodes) {
  proto::Quota& record = edit(quota);
  bytes ? record.set_byte_limit(*bytes) : record.clear_byte_limit();
  inodes ? record.set_inode_limit(*inodes) : record.clear_inode_limit();
}

std::vector<QuotaId> QuotaBook::chain(QuotaId quota) const {
  std::vector<QuotaId> chain;
  for (; quota != kVolumeQuota && quotas_.contains(quota) && chain.size() < quotas_.size();
       quota = QuotaId{at(quota).outer()}) {
    chain.push_back(quota);
  }
  chain.push_back(kVolumeQuota);
  return chain;
}

bool QuotaBook::lies_in(QuotaId quota, QuotaId outer) const {
  return outer == kVolumeQuota || std::ranges::count(chain(quota), outer) != 0;
}

const proto::Quota& QuotaBook::at(QuotaId quota) const {
  const auto found = quotas_.find(quota);
  return found == quotas_.end() ? proto::Quota::default_instance() : found->second;
}

Amount QuotaBook::room(QuotaId quota) const {
  const proto::Quota& record = at(quota);
  const Amount used = Amount::of(record.usage());
  return {record.has_byte_limit() ? Amount::bounded(record.byte_limit()) - used.bytes : Amount::kMost,
          record.has_inode_limit() ? Amount::bounded(record.inode_limit()) - used.inodes : Amount::kMost};
}

bool QuotaBook::has_limits() const {
  return std::ranges::any_of(quotas_, [](const auto& one) { return has_limit(one.second); });
}

bool QuotaBook::limits(QuotaId quota) const {
  return std::ranges::any_of(chain(quota), [this](QuotaId id) { return has_limit(at(id)); });
}

Amounts QuotaBook::growth() const {
  Amounts grown;
  for (const auto& [id, before] : changed_) {
    if (const Amount more = (Amount::of(at(id).usage()) - before).positive();
        has_limit(at(id)) && more != Amount()) {
      grown[id] = more;
    }
  }
  return grown;
}

}  // namespace hither::server
