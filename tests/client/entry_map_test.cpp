#include "client/entry_map.h"

#include <gtest/gtest.h>

#include <map>
#include <random>

namespace hither::client {
namespace {

using Model = std::map<EntryMap::Key, fs::Child>;

void expect_same_from(const EntryMap& entries, const Model& model, const EntryMap::Key& key) {
  auto next = entries.lower_bound(key);
  for (auto expected = model.lower_bound(key); expected != model.end(); ++expected, ++next) {
    ASSERT_TRUE(next != entries.end());
    ASSERT_EQ(next->first, expected->first);
    ASSERT_EQ(next->second.inode, expected->second.inode);
  }
  ASSERT_TRUE(next == entries.end());
}

// With few cookies, the names that share one span several blocks.
TEST(EntryMap, GrowsAndEmptiesLikeAnOrderedMap) {
  for (const unsigned cookies : {3U, 2000U}) {
    std::mt19937 random(cookies);
    EntryMap entries;
    Model model;
    for (unsigned step = 0; step < 6000; ++step) {
      const EntryMap::Key key{random() % cookies, std::to_string(random() % (3000 / cookies))};
      ASSERT_EQ(entries.find(key) != entries.end(), model.contains(key));
      if (random() % 4 == 0) {
        entries.erase(key);
        model.erase(key);
      } else {
        entries[key] = model[key] = {.inode = InodeId{step}};
      }
      if (step % 200 == 0) {
        expect_same_from(entries, model, key);
      }
    }
    while (!model.empty()) {
      const auto victim = std::next(model.begin(), static_cast<std::ptrdiff_t>(random() % model.size()));
      entries.erase(model.extract(victim).key());
      if (model.size() % 50 == 0) {
        expect_same_from(entries, model, {});
      }
    }
    EXPECT_TRUE(entries.begin() == entries.end());
  }
}

}  // namespace
}  // namespace hither::client
