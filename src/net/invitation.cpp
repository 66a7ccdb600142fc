#include "net/invitation.h"

#include <fmt/core.h>

#include <cctype>

#include "net/certificate.h"

namespace hither::net {
namespace {

constexpr std::string_view kScheme = "hither://";
constexpr std::string_view kDigits = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
constexpr unsigned kDigitBits = 6;
constexpr unsigned kByteBits = 8;
constexpr std::size_t kFingerprintSize = 32;
constexpr std::size_t kChecksumSize = 4;
constexpr std::size_t kContentSize = kFingerprintSize + Invitation::kSecretSize;
constexpr std::size_t kTokenLength = (kContentSize + kChecksumSize) * kByteBits / kDigitBits;

/// Reads each char as a number of `from` bits, and cuts the same bits into numbers of `to` bits.
std::string regroup(std::string_view numbers, unsigned from, unsigned to) {
  std::string regrouped;
  unsigned bits = 0;
  unsigned count = 0;
  for (const char number : numbers) {
    bits = bits << from | static_cast<unsigned char>(number);
    for (count += from; count >= to; count -= to) {
      regrouped.push_back(static_cast<char>(bits >> (count - to) & ((1U << to) - 1)));
    }
  }
  return regrouped;
}

/// The checksum tells a slip in copying from a foreign server. It leaves out the address, so that a person
/// may change that for a tunnel.
std::string token_of(const std::string& content) {
  std::string token = regroup(content + sha256(content).substr(0, kChecksumSize), kByteBits, kDigitBits);
  for (char& digit : token) {
    digit = kDigits[static_cast<unsigned char>(digit)];
  }
  return token;
}

std::string content_of(std::string token) {
  for (char& digit : token) {
    digit = static_cast<char>(kDigits.find(digit) % kDigits.size());
  }
  return regroup(token, kDigitBits, kByteBits).substr(0, kContentSize);
}

/// Typographic quotes and no-break spaces are outside ASCII, and nothing in an invitation is.
std::string without_wrapping(std::string_view text) {
  std::string bare;
  for (const char letter : text) {
    if (std::isgraph(static_cast<unsigned char>(letter)) != 0 &&
        !std::string_view("'\"`<>").contains(letter)) {
      bare.push_back(letter);
    }
  }
  return bare;
}

}  // namespace

std::string Invitation::text() const {
  return fmt::format("{}{}/{}", kScheme, address.text(), token_of(authority + secret));
}

bool Invitation::is_wrapping(std::string_view text) {
  return !text.empty() && without_wrapping(text).empty();
}

Result<Invitation> Invitation::parse(std::string_view text) {
  std::string rest = without_wrapping(text);
  if (!rest.starts_with(kScheme)) {
    return fail(EINVAL,
                "that is not an invitation; run 'hither invite' on the server and pass the line it prints");
  }
  rest.erase(0, kScheme.size());
  const std::size_t slash = rest.find('/');
  const std::string token = slash == std::string::npos ? "" : rest.substr(slash + 1);
  const std::string content = content_of(token);
  const Result<Address> address = parse_address(rest.substr(0, slash));
  if (!address || token.size() != kTokenLength || token_of(content) != token) {
    return fail(EINVAL, "the invitation is cut short or mistyped; copy the whole line again");
  }
  return Invitation{.address = *address,
                    .authority = content.substr(0, kFingerprintSize),
                    .secret = content.substr(kFingerprintSize)};
}

}  // namespace hither::net
