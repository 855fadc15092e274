// The bindings of the compiled log density.
#include "bindings.h"  // First, as Python requires.

#include "log_density.h"

namespace {}  // namespace

PyMethodDef density_methods[] = {
    {},
};
