#pragma once

#include <map>
#include <optional>

#include "base/ids.h"
#include "fs/amount.h"
#include "proto/wire.pb.h"

namespace hither::client {

/// What a call is about to add under a quota. By default, nothing.
struct Price {
  QuotaId quota{};
  fs::Amount amount;
  std::optional<QuotaId> moved_from;  ///< Of a rename.
};

/// What this session may add under each quota without asking. Each budget is a lease. Not thread-safe.
class Budgets {
 public:
  /// What was granted for a move is good for that move alone, so it is not kept here.
  void accept(const proto::Budget& granted, bool for_move) {
    const QuotaId quota{granted.quota()};
    Budget& budget = budgets_[quota];
    budget.stamp = granted.stamp();
    budget.left = budget.left + (for_move ? fs::Amount() : fs::Amount::of(granted.more()));
    if (granted.volume_unlimited()) {
      unlimited_under_ = quota;
    }
  }

  /// Whether the volume has no quota at all.
  [[nodiscard]] bool unlimited() const { return unlimited_under_.has_value(); }

  [[nodiscard]] bool cover(const Price& price) const {
    const auto budget = budgets_.find(price.quota);
    return unlimited() || price.amount.fits_in(budget == budgets_.end() ? fs::Amount() : budget->second.left);
  }

  /// What is freed goes back to the quota, not to the budget.
  void spend(QuotaId quota, fs::Amount amount) {
    if (const auto budget = budgets_.find(quota); budget != budgets_.end()) {
      budget->second.left = (budget->second.left - amount.positive()).positive();
    }
  }

  [[nodiscard]] std::optional<std::uint64_t> stamp_of(QuotaId quota) const {
    const auto budget = budgets_.find(quota);
    return budget == budgets_.end() ? std::nullopt : std::optional(budget->second.stamp);
  }

  void drop(QuotaId quota) {
    budgets_.erase(quota);
    if (unlimited_under_ == quota) {
      unlimited_under_.reset();
    }
  }

 private:
  struct Budget {
    std::uint64_t stamp = 0;
    fs::Amount left;
  };

  std::map<QuotaId, Budget> budgets_;
  std::optional<QuotaId> unlimited_under_;
};

}  // namespace hither::client
