#pragma once

#include <array>
#include <cstdint>
#include <functional>
#include <random>
#include <string>
#include <vector>

#include "e2e/files.h"

namespace hither::e2e {

/// A file system that operations are applied to, and the files that they have left open.
struct Subject {
  struct OpenFile {
    Descriptor descriptor;
    Path root;  ///< What it was opened through.
    int flags = 0;
  };
  static constexpr std::size_t kOpenFiles = 4;

  Path root;  ///< May be changed between operations, to another view of the same tree.
  std::array<OpenFile, kOpenFiles> files;
};

struct Operation {
  std::string text;

  /// Returns only what POSIX or Linux fixes, so that any two file systems must agree on it.
  std::function<Result<std::string>(Subject&)> apply;
};

/// Draws operations on a few names, so that they collide often, and so that most succeed and many fail. No
/// path or link leads out of the tree.
class RandomOperations {
 public:
  /// Looks at `reference`, which must outlive this, to aim at what exists.
  RandomOperations(std::uint64_t seed, const Subject& reference) : random_(seed), reference_(reference) {}

  Operation next();

  /// From 0 to `limit` - 1. Unlike the standard distributions, the same with every library.
  std::size_t below(std::size_t limit) { return random_() % limit; }

 private:
  Operation open_file();
  Operation close_file();
  Operation read();
  Operation write();
  Operation resize_open();
  Operation resize_named();
  Operation allocate();
  Operation copy();
  Operation store_mapped();
  Operation sync();
  Operation stat_open();
  Operation stat_named();
  Operation list();
  Operation new_folder();
  Operation remove_folder();
  Operation remove_name();
  Operation hard_link();
  Operation symbolic_link();
  Operation rename();
  Operation change_mode();
  Operation change_times();
  Operation write_xattr();
  Operation remove_xattr();
  Operation read_xattr();

  bool one_in(std::size_t count) { return below(count) == 0; }
  std::string any_name();
  std::string any_xattr();

  /// Usually something that exists with that S_IF* type, or with any if 0.
  std::string old_path(mode_t type = 0);

  /// Usually in a folder that exists.
  std::string new_path();

  /// Usually one that is open.
  std::size_t any_slot();
  off_t any_length();
  off_t any_offset();

  std::mt19937_64 random_;
  const Subject& reference_;
};

}  // namespace hither::e2e
