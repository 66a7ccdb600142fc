#include "client/guess_budget.h"

#include <gtest/gtest.h>

namespace hither::client {
namespace {

using namespace std::chrono_literals;

/// Takes all that the budget allows, for as long as that makes it shrink.
void waste(GuessBudget& budget, Duration round_trip) {
  for (int miss = 0; miss < 5; ++miss) {
    proto::Grant grant;
    for (std::uint32_t lease = 0; lease < budget.leases(); ++lease) {
      grant.add_leases();
    }
    budget.note_answer(round_trip);
    budget.note_granted(grant);
  }
}

TEST(GuessBudget, UnusedGuessesShrinkItToWhatARoundTripIsWorth) {
  GuessBudget budget;
  EXPECT_EQ(budget.leases(), 4096U);
  waste(budget, 50ms);
  EXPECT_EQ(budget.leases(), 2000U);
  waste(budget, 200us);
  EXPECT_EQ(budget.leases(), 8U);
}

TEST(GuessBudget, HitsAndListingsBringItBack) {
  GuessBudget budget;
  waste(budget, 1us);
  for (int call = 0; call < 100; ++call) {
    budget.note_hit();
    budget.note_listed_entry();
  }
  EXPECT_EQ(budget.leases(), 900U);
}

TEST(GuessBudget, SlowAnswerIsNotTakenForALongLinkUntilTheConnectionChanges) {
  GuessBudget budget;
  waste(budget, 1ms);
  budget.note_answer(1s);
  EXPECT_EQ(budget.leases(), 40U);
  budget.forget_round_trip();
  budget.note_answer(1s);
  EXPECT_EQ(budget.leases(), 4096U);
}

}  // namespace
}  // namespace hither::client
