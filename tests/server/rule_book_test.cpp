#include "server/access/rule_book.h"

#include <gtest/gtest.h>

namespace hither::server {
namespace {

bool binds(RuleBook::Rule rule, const net::Peer& peer) {
  rule.paths = {"/secret"};
  return RuleBook{.rules = {std::move(rule)}}.policy_for(peer).binds();
}

TEST(RuleBook, ARuleNamesClientsByAPatternOfNamesOrAWholeId) {
  const net::Peer peer{.client = "c1f00d", .name = "build-7"};
  EXPECT_TRUE(binds({}, peer));
  EXPECT_TRUE(binds({.clients = {"ann", "build-*"}}, peer));
  EXPECT_TRUE(binds({.clients = {"c1f00d"}}, peer));
  EXPECT_FALSE(binds({.clients = {"build"}}, peer));
  EXPECT_FALSE(binds({.clients = {"c*", "c1f0"}}, peer));
}

TEST(RuleBook, ARuleNamesAVolumeAlsoIfItHasTheNameOfARetiredOne) {
  const RuleBook::Rule rule{.clients = {"ann"}, .volumes = {"builds"}};
  EXPECT_TRUE(binds(rule, {.name = "ann", .volume = "builds"}));
  EXPECT_TRUE(binds(rule, {.name = "ann", .volume = "builds@0a1b2c3d"}));
  EXPECT_FALSE(binds(rule, {.name = "ann", .volume = "default"}));
  EXPECT_FALSE(binds(rule, {.name = "bob", .volume = "builds"}));
}

}  // namespace
}  // namespace hither::server
