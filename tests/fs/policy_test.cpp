#include "fs/policy.h"

#include <gtest/gtest.h>

#include <algorithm>

#include "fs/names.h"

namespace hither::fs {
namespace {

using enum Access;

/// A path that ends in a slash is a directory's.
Access access_to(const Policy& policy, const std::string& path) {
  Clearance clearance = policy.root();
  for (std::deque<std::string> names = names_in(path); !names.empty(); names.pop_front()) {
    clearance = policy.below(clearance, names.front(), names.size() > 1 || path.ends_with('/'));
  }
  return clearance.access;
}

bool matches(const std::string& pattern, const std::string& path) {
  return access_to(Policy({{pattern, kNone}}, kWrite, false), path) == kNone;
}

TEST(Policy, APatternCoversWhatItNamesAndAllBelow) {
  for (const auto& [pattern, path] :
       std::vector<std::pair<std::string, std::string>>{{"/a", "/a"},
                                                        {"/a/", "/a/b/c"},
                                                        {"/a/**", "/a"},
                                                        {"*.pem", "/x/y/.pem"},
                                                        {".git/hooks", "/p/.git/hooks/x"},
                                                        {"/a/**/z", "/a/z"},
                                                        {"/a/**/z", "/a/b/c/z"},
                                                        {"a/b", "/a/a/b"},
                                                        {"/*/[kl]e?", "/x/key"},
                                                        {"/", "/any"}}) {
    EXPECT_TRUE(matches(pattern, path)) << pattern << " " << path;
  }
  for (const auto& [pattern, path] : std::vector<std::pair<std::string, std::string>>{{"/a", "/ab"},
                                                                                      {"/a", "/b/a"},
                                                                                      {"/a/b", "/a/"},
                                                                                      {"/*/k", "/x/y/k"},
                                                                                      {"a/b", "/a/x/b"},
                                                                                      {"*.pem", "/x.PEM"}}) {
    EXPECT_FALSE(matches(pattern, path)) << pattern << " " << path;
  }
}

TEST(Policy, AConflictCopyIsCoveredLikeItsOriginal) {
  EXPECT_TRUE(matches("*.pem", "/key.pem.conflict-f98c8c98"));
  EXPECT_TRUE(matches("/secret", "/secret.conflict-f98c8c98-2.conflict-00000001/pay"));
  EXPECT_FALSE(matches("*.pem", "/key.pem.conflict-of-interest"));
  EXPECT_EQ(access_to(Policy({{"*.txt", kWrite}}, kRead, false), "/f.txt.conflict-f98c8c98"), kWrite);
}

TEST(Policy, TheStrictestRuleWinsInAnyOrder) {
  std::vector<Policy::Rule> rules{{"/a/b/c", kWrite}, {"/a/b", kNone}, {"/a", kRead}};
  for (int turn = 0; turn < 3; ++turn) {
    std::ranges::rotate(rules, rules.begin() + 1);
    const Policy policy(rules, kWrite, false);
    EXPECT_EQ(access_to(policy, "/a/b/c"), kNone);
    EXPECT_EQ(access_to(policy, "/a/x"), kRead);
    EXPECT_EQ(access_to(policy, "/x"), kWrite);
  }
}

TEST(Policy, WhereAllIsDeniedOnlyTheWayToWhatIsAllowedCanBeRead) {
  const Policy policy({{"/home/ann", kWrite}}, kNone, false);
  EXPECT_EQ(access_to(policy, "/"), kRead);
  EXPECT_EQ(access_to(policy, "/home/"), kRead);
  EXPECT_EQ(access_to(policy, "/home"), kNone);
  EXPECT_EQ(access_to(policy, "/home/bob/"), kNone);
  EXPECT_EQ(access_to(policy, "/home/ann/x"), kWrite);
}

TEST(Policy, AReadOnlyCertificateLowersEveryAllowanceAndRaisesNoDenial) {
  const Policy policy({{"/a", kWrite}}, kNone, true);
  EXPECT_EQ(access_to(policy, "/a/x"), kRead);
  EXPECT_EQ(access_to(policy, "/b"), kNone);
}

TEST(Policy, RulesThatOnlyAllowWhatIsAllowedBindNobody) {
  EXPECT_FALSE(Policy().binds());
  EXPECT_FALSE(Policy({{"/a", kWrite}}, kWrite, false).binds());
  EXPECT_TRUE(Policy({}, kWrite, true).binds());
}

}  // namespace
}  // namespace hither::fs
