#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string_view>

#include "hither/result.h"

namespace hither::sdk {

enum class Access : std::uint8_t {
  kRead,
  kWrite,   ///< And read.
  kCreate,  ///< As kWrite, after making an empty file, and the folders above it, if there is none.
};

/// An open file, as coherent as one in a mount: it sees every write that has returned on any client, and it
/// keeps its content if its name is removed. It may outlive its Volume. Thread-safe, except for close().
class File {
 public:
  File(File&& other) noexcept;
  File& operator=(File&& other) noexcept;

  /// Writes still go to the server, but only sync() and close() can say that they failed.
  ~File();

  /// Returns how much it filled, which is short only at the end of the file.
  [[nodiscard]] Result<std::size_t> read(std::uint64_t offset, std::span<char> into) const;

  /// Returns once the bytes are in this machine's journal. They reach the server within about a second.
  [[nodiscard]] Result<void> write(std::uint64_t offset, std::string_view bytes) const;

  [[nodiscard]] Result<std::uint64_t> size() const;
  [[nodiscard]] Result<void> resize(std::uint64_t size) const;

  /// Returns once every write so far is on the server's stable storage.
  [[nodiscard]] Result<void> sync() const;

  /// Syncs and closes, even if that fails. Later calls are EBADF.
  [[nodiscard]] Result<void> close();

 private:
  friend class Volume;
  struct State;
  explicit File(std::unique_ptr<State> state);

  std::unique_ptr<State> state_;
};

}  // namespace hither::sdk
