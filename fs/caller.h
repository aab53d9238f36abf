#pragma once

#include <cstdint>

namespace safius::fs {

enum class Privilege : uint8_t {
  kIgnoreModes,   // CAP_DAC_OVERRIDE
  kIgnoreOwners,  // CAP_FOWNER
  kKeepSetId,     // CAP_FSETID
};

// Who asks for an operation. The front end has checked ordinary permissions already; this serves
// the rules that only the filesystem can apply. The last two methods may be slow.
class Caller {
 public:
  virtual ~Caller() = default;

  virtual uint32_t uid() const = 0;
  virtual uint32_t gid() const = 0;
  virtual bool is_in_group(uint32_t group) const = 0;
  virtual bool has(Privilege privilege) const = 0;
};

}  // namespace safius::fs
