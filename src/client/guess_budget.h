#pragma once

#include <algorithm>
#include <cstdint>

#include "base/clock.h"
#include "proto/wire.pb.h"

namespace hither::client {

/// How many leases a grant may bring on a guess. Calls that the cache serves earn them and grants spend them,
/// so a walk gets all that it can use, and scattered lookups in a huge tree soon get little. What takes no
/// longer to send than a round trip is always worth the gamble. Not thread-safe.
class GuessBudget {
 public:
  void note_hit() { earn(kEarnedByHit); }
  void note_listed_entry() { earn(1); }

  void note_granted(const proto::Grant& grant) {
    int names = 0;
    for (const proto::Page& page : grant.pages()) {
      names += page.entries_size();
    }
    credit_ -= std::min(credit_,
                        static_cast<std::uint64_t>(std::max(grant.leases_size(), names / kNamesForOneLease)));
  }

  /// The quickest answer counts, since the others also waited for the server's work.
  void note_answer(Duration taken) { round_trip_ = std::min(round_trip_, taken); }
  void forget_round_trip() { round_trip_ = Duration::max(); }

  [[nodiscard]] std::uint32_t leases() const {
    const auto always = static_cast<std::uint64_t>(round_trip_ / kCostOfLease);
    return static_cast<std::uint32_t>(std::clamp(std::max(credit_, always), kLeast, kMost));
  }

 private:
  static constexpr std::uint64_t kLeast = 4;
  static constexpr std::uint64_t kMost = 4096;
  static constexpr std::uint64_t kMostCredit = 3 * kMost;
  static constexpr std::uint64_t kEarnedByHit = 8;
  static constexpr int kNamesForOneLease = 4;
  static constexpr Duration kCostOfLease = std::chrono::microseconds(25);

  void earn(std::uint64_t leases) { credit_ = std::min(credit_ + leases, kMostCredit); }

  std::uint64_t credit_ = kMostCredit;
  Duration round_trip_ = Duration::max();
};

}  // namespace hither::client
